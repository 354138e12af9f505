//! The API's errors. Each is sent as a status code, with a body of `{"error": reason}`.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use epoch_compiler::Refusal;

use crate::service::RequestError;

#[derive(Debug)]
pub(super) struct Failure {
    pub status: StatusCode,
    pub reason: String,
}

impl Failure {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string() }
    }

    pub fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn not_found(reason: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    pub fn unavailable(reason: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, axum::Json(serde_json::json!({ "error": self.reason }))).into_response();
        if [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&self.status) {
            response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        }
        response
    }
}

impl From<&Refusal> for Failure {
    fn from(refusal: &Refusal) -> Self {
        match refusal {
            Refusal::Full => Self::new(StatusCode::TOO_MANY_REQUESTS, refusal),
            Refusal::TooLarge => Self::new(StatusCode::PAYLOAD_TOO_LARGE, refusal),
            _ => Self::bad_request(refusal),
        }
    }
}

impl From<RequestError> for Failure {
    fn from(error: RequestError) -> Self {
        match &error {
            RequestError::Starting | RequestError::RolledBack => Self::unavailable(error),
            RequestError::Stopped => Self::unavailable("the node is stopping"),
            RequestError::Busy => Self::new(StatusCode::TOO_MANY_REQUESTS, error),
            RequestError::Refused(refusal) => refusal.into(),
            RequestError::Pruned(_) => Self::new(StatusCode::GONE, error),
            RequestError::Unreadable(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error),
            RequestError::TimedOut => Self::new(
                StatusCode::GATEWAY_TIMEOUT,
                "it is not final yet, and may still become so. Submitting it again does no harm",
            ),
        }
    }
}

impl From<epoch_compiler::Error> for Failure {
    fn from(error: epoch_compiler::Error) -> Self {
        RequestError::from(error).into()
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
