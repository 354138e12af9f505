//! The HTTP API, as `openapi.yaml` describes it.
//!
//! The handlers only parse requests and encode answers. The work is done by
//! [`service`](crate::service), which the library's handle uses too. Clients are not authenticated,
//! so everything that they can make the node hold has a budget.

mod chain;
mod failure;
mod log;
mod node;
mod server;
mod stream;
mod submit;

use std::{net::SocketAddr, ops::Deref, sync::Arc};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use bytes::Bytes;
use certify::ValidatorId;
use epoch_compiler::{Archive, ChainId};
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::budget::{Budget, Lease};
use crate::service::{LogReader, Service};
use crate::{error::Error, metrics::Metrics, net::Network, node::Application};
use failure::Failure;

/// The memory for the bodies of all requests together, and again for those of all large responses.
const MAX_BODY_BYTES: usize = 32 << 20;
/// A response up to this size is not charged to the budget. The limit on connections bounds those.
const SMALL_RESPONSE: usize = 32 << 10;
/// A stream never ends by itself, so streams may take only half of the connections.
const MAX_STREAMS: usize = server::MAX_CONNECTIONS / 2;

/// What the API needs of the rest of the node.
pub(crate) struct Context {
    pub id: ValidatorId,
    pub chain: ChainId,
    /// The genesis, as JSON.
    pub genesis: Bytes,
    pub service: Service,
    pub log: LogReader,
    pub network: Network,
    pub metrics: Metrics,
}

/// The state that every handler gets.
struct Api {
    context: Context,
    request_bytes: Budget,
    response_bytes: Budget,
    streams: Arc<Semaphore>,
}

type State = axum::extract::State<Arc<Api>>;
type Answer = Result<Response, Failure>;
// Handlers take their parameters as results, so that a malformed one gets this API's JSON error.
type Query<T> = Result<axum::extract::Query<T>, axum::extract::rejection::QueryRejection>;
type Path<T> = Result<axum::extract::Path<T>, axum::extract::rejection::PathRejection>;

/// Binds `address`. Returns the address that was bound, and a future that serves it for ever.
pub(crate) async fn open<S: Application>(
    address: SocketAddr,
    context: Context,
) -> Result<(SocketAddr, impl Future<Output = ()>), Error> {
    let refused = |cause: std::io::Error| Error::Listen { address, reason: cause.to_string() };
    let listener = tokio::net::TcpListener::bind(address).await.map_err(refused)?;
    let bound = listener.local_addr().map_err(refused)?;
    tracing::info!("serving http://{bound}");
    let openapi =
        ([(header::CONTENT_TYPE, "application/yaml")], include_str!("../../openapi.yaml"));
    let router = Router::new()
        .route("/v1/transactions", post(submit::one))
        .route("/v1/transactions/bulk", post(submit::bulk))
        .route("/v1/log", get(log::range))
        .route("/v1/log/{position}", get(log::entry))
        .route("/v1/stream", get(stream::stream))
        .route("/v1/proofs/{position}", get(log::proof))
        .route("/v1/certificates/{sequence}", get(log::certificate))
        .route("/v1/transitions", get(chain::transitions))
        .route("/v1/relaunches", get(chain::relaunches))
        .route("/v1/status", get(node::status))
        .route("/v1/genesis", get(chain::genesis))
        .route("/v1/committees/{epoch}", get(chain::committee))
        .route("/v1/accounts/{id}", get(chain::account::<S>))
        .route("/v1/evidence", get(chain::evidence))
        .route("/health", get(node::health))
        .route("/metrics", get(node::metrics))
        .route("/openapi.yaml", get(openapi))
        .fallback(async || Failure::not_found("there is no such route; see /openapi.yaml"))
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "the route takes another method")
        })
        .with_state(Arc::new(Api {
            context,
            request_bytes: Budget::new(MAX_BODY_BYTES),
            response_bytes: Budget::new(MAX_BODY_BYTES),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
        }));
    Ok((bound, server::serve(listener, router)))
}

impl Deref for Api {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

/// A response's bytes, which count against the budget until they are sent.
struct Leased {
    bytes: Vec<u8>,
    _lease: Lease,
}

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Api {
    /// Answers with the JSON that `read` makes of the log.
    async fn read(
        &self,
        read: impl FnOnce(Archive) -> Result<Vec<u8>, Failure> + Send + 'static,
    ) -> Answer {
        let bytes = self.log.read_at(&self.service.status()?, read).await?;
        Ok(json_response(self.lease(bytes)?))
    }

    /// Charges a response to the budget, so that clients which do not read cannot fill the memory.
    fn lease(&self, bytes: Vec<u8>) -> Result<Bytes, Failure> {
        if bytes.len() <= SMALL_RESPONSE {
            return Ok(bytes.into());
        }
        let lease = self.response_bytes.try_lease(bytes.capacity());
        let _lease =
            lease.ok_or_else(|| Failure::unavailable("too many large responses are unread"))?;
        Ok(Bytes::from_owner(Leased { bytes, _lease }))
    }
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data encodes")
}

fn json_response(body: impl Into<Bytes>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body.into()).into_response()
}
