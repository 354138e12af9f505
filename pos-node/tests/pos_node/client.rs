//! A client of one node's API.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use serde_json::Value;

use crate::cluster::{PATIENCE, wait_for};

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub agent: ureq::Agent,
}

impl Api {
    pub fn new(url: &str) -> Self {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(PATIENCE));
        Self { url: url.into(), agent: config.build().into() }
    }

    pub fn address(&self) -> SocketAddr {
        self.url.trim_start_matches("http://").parse().unwrap()
    }

    /// `None` if there is no answer.
    pub fn request(&self, route: &str, body: Option<&[u8]>) -> Option<(u16, Value)> {
        let url = format!("{}{route}", self.url);
        let mut response = body
            .map_or_else(|| self.agent.get(&url).call(), |body| self.agent.post(&url).send(body))
            .ok()?;
        let body = response.body_mut().with_config().limit(64 << 20).read_to_vec().ok()?;
        Some((
            response.status().as_u16(),
            serde_json::from_slice(&body).expect("every answer is JSON"),
        ))
    }

    pub fn try_get(&self, route: &str) -> Option<Value> {
        self.request(route, None).filter(|(status, _)| *status == 200).map(|(_, body)| body)
    }

    #[track_caller]
    pub fn get(&self, route: &str) -> Value {
        wait_for(route, || self.try_get(route))
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.get("/v1/status")
    }

    #[track_caller]
    pub fn epoch(&self) -> u64 {
        self.status()["epoch"].as_u64().unwrap()
    }

    #[track_caller]
    pub fn len(&self) -> u64 {
        self.status()["head"]["len"].as_u64().unwrap()
    }

    /// The ids of the current committee.
    #[track_caller]
    pub fn members(&self) -> BTreeSet<String> {
        let committee = self.get(&format!("/v1/committees/{}", self.epoch()));
        let members = committee["members"].as_array().unwrap().iter();
        members.map(|member| member["id"].as_str().unwrap().into()).collect()
    }

    /// The id of each member that a stall lacks, with the reason.
    #[track_caller]
    pub fn missing(&self) -> BTreeMap<String, String> {
        let (status, text) = (self.status(), |value: &Value| value.as_str().unwrap().to_owned());
        let missing = status["stall"]["missing"].as_array().into_iter().flatten();
        missing.map(|member| (text(&member["id"]), text(&member["reason"]))).collect()
    }

    /// Waits until `/health` answers 503 with these words, and returns the whole reason.
    #[track_caller]
    pub fn unhealthy_for(&self, words: &str) -> String {
        wait_for(words, || {
            let (status, answer) = self.request("/health", None)?;
            let reason = answer["error"].as_str()?;
            (status == 503 && reason.contains(words)).then(|| reason.into())
        })
    }

    pub fn metrics(&self) -> String {
        let response = self.agent.get(format!("{}/metrics", self.url)).call().unwrap();
        response.into_body().read_to_string().unwrap()
    }

    /// Returns the position.
    #[track_caller]
    pub fn finalize(&self, transaction: impl AsRef<[u8]>) -> u64 {
        let submit = || {
            self.request("/v1/transactions?wait=true", Some(transaction.as_ref()))?.1["position"]
                .as_u64()
        };
        wait_for("finality", submit)
    }

    #[track_caller]
    pub fn log(&self, span: std::ops::Range<u64>) -> Vec<Value> {
        let mut entries = Vec::new();
        while let from = span.start + entries.len() as u64
            && from < span.end
        {
            let page = || {
                self.try_get(&format!("/v1/log?from={from}&limit=5000"))?["entries"]
                    .as_array()
                    .cloned()
            };
            entries.extend(wait_for("the log", || page().filter(|page| !page.is_empty())));
        }
        entries.truncate((span.end - span.start) as usize);
        entries
    }
}

pub fn bulk<T: AsRef<[u8]>>(transactions: impl IntoIterator<Item = T>) -> Vec<u8> {
    let framed = |transaction: T| {
        [&(transaction.as_ref().len() as u32).to_be_bytes(), transaction.as_ref()].concat()
    };
    transactions.into_iter().flat_map(framed).collect()
}
