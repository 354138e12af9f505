//! Talking to a node's API.

use std::time::Duration;

use serde::de::DeserializeOwned;
use ureq::{Agent, Body, http::Response};

use crate::error::Error;

/// Longer than a node waits for finality.
const PATIENCE: Duration = Duration::from_secs(70);
const MOST_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub(super) struct Client {
    agent: Agent,
    base: String,
}

/// A node's answer: what was asked for, or a status with its reason.
pub(super) type Answer<T> = Result<T, (u16, String)>;

impl Client {
    pub fn new(url: &str) -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            // A limit on the whole request would start a thread for each, to resolve the name.
            .timeout_connect(Some(PATIENCE))
            .timeout_send_request(Some(PATIENCE))
            .timeout_send_body(Some(PATIENCE))
            .timeout_recv_response(Some(PATIENCE))
            .timeout_recv_body(Some(PATIENCE));
        let scheme = if url.contains("://") { "" } else { "http://" };
        Self {
            agent: config.build().into(),
            base: format!("{scheme}{}", url.trim_end_matches('/')),
        }
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, Error> {
        self.try_get(route)?.map_err(|(_, reason)| self.failed(route, reason))
    }

    pub fn try_get<T: DeserializeOwned>(&self, route: &str) -> Result<Answer<T>, Error> {
        self.read(route, self.agent.get(format!("{}{route}", self.base)).call())
    }

    pub fn try_post<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &[u8],
    ) -> Result<Answer<T>, Error> {
        self.read(route, self.agent.post(format!("{}{route}", self.base)).send(body))
    }

    pub fn failed(&self, route: &str, reason: impl ToString) -> Error {
        // The reason is a node's, and ends up on a terminal.
        let plain = |c: char| if c.is_ascii_graphic() || c == ' ' { c } else { '?' };
        let reason = reason.to_string().chars().map(plain).take(500).collect();
        Error::Api { url: format!("{}{route}", self.base), reason }
    }

    fn read<T: DeserializeOwned>(
        &self,
        route: &str,
        response: Result<Response<Body>, ureq::Error>,
    ) -> Result<Answer<T>, Error> {
        #[derive(serde::Deserialize)]
        struct Failure {
            error: String,
        }
        let mut response = response.map_err(|cause| self.failed(route, cause))?;
        let body = response
            .body_mut()
            .with_config()
            .limit(MOST_BYTES)
            .read_to_vec()
            .map_err(|cause| self.failed(route, cause))?;
        let answer = match response.status() {
            status if status.is_success() => serde_json::from_slice(&body).map(Ok),
            status => {
                serde_json::from_slice(&body).map(|Failure { error }| Err((status.as_u16(), error)))
            }
        };
        answer.map_err(|cause| self.failed(route, format!("the answer is not a node's: {cause}")))
    }
}
