//! The blocking HTTP client through which commands talk to a node. The node is not trusted, so its
//! answers are limited in time and size, and cleaned before they are printed.

use std::time::Duration;

use serde::de::DeserializeOwned;
use ureq::{Agent, Body, http::Response};

use super::error::CommandError;

/// It is longer than a node waits for finality, so that the node's own answer comes first.
const TIMEOUT: Duration = Duration::from_secs(70);
const MAX_RESPONSE_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub(super) struct Client {
    agent: Agent,
    base: String,
}

/// A node's answer: what was asked for, or why not.
pub(super) type Answer<T> = Result<T, Rejection>;

/// An answer with an error's status code.
pub(super) struct Rejection {
    pub status: u16,
    pub reason: String,
}

impl Client {
    pub fn new(url: &str) -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            // Each phase has its own timeout. With one for the whole request, ureq would start a thread
            // for every request, to resolve the name.
            .timeout_connect(Some(TIMEOUT))
            .timeout_send_request(Some(TIMEOUT))
            .timeout_send_body(Some(TIMEOUT))
            .timeout_recv_response(Some(TIMEOUT))
            .timeout_recv_body(Some(TIMEOUT));
        let scheme = if url.contains("://") { "" } else { "http://" };
        Self {
            agent: config.build().into(),
            base: format!("{scheme}{}", url.trim_end_matches('/')),
        }
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, CommandError> {
        self.try_get(route)?.map_err(|rejection| self.failed(route, rejection.reason))
    }

    /// Like [`get`](Self::get), but it leaves a rejection for the caller to handle.
    pub fn try_get<T: DeserializeOwned>(&self, route: &str) -> Result<Answer<T>, CommandError> {
        self.read(route, self.agent.get(format!("{}{route}", self.base)).call())
    }

    pub fn try_post<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &[u8],
    ) -> Result<Answer<T>, CommandError> {
        self.read(route, self.agent.post(format!("{}{route}", self.base)).send(body))
    }

    pub fn failed(&self, route: &str, reason: impl ToString) -> CommandError {
        // The reason comes from a node and goes to a terminal, so control characters are replaced.
        let printable = |c: char| if c.is_ascii_graphic() || c == ' ' { c } else { '?' };
        let reason = reason.to_string().chars().map(printable).take(500).collect();
        CommandError::Api { url: format!("{}{route}", self.base), reason }
    }

    fn read<T: DeserializeOwned>(
        &self,
        route: &str,
        response: Result<Response<Body>, ureq::Error>,
    ) -> Result<Answer<T>, CommandError> {
        #[derive(serde::Deserialize)]
        struct Failure {
            error: String,
        }
        let mut response = response.map_err(|cause| self.failed(route, cause))?;
        let body = response
            .body_mut()
            .with_config()
            .limit(MAX_RESPONSE_BYTES)
            .read_to_vec()
            .map_err(|cause| self.failed(route, cause))?;
        let answer = match response.status() {
            status if status.is_success() => serde_json::from_slice(&body).map(Ok),
            status => serde_json::from_slice(&body)
                .map(|Failure { error }| Err(Rejection { status: status.as_u16(), reason: error })),
        };
        answer.map_err(|cause| self.failed(route, format!("the answer is not a node's: {cause}")))
    }
}
