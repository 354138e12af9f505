//! Accepts the API's connections and speaks HTTP/1.1 on them.
//!
//! It drives hyper directly, in place of axum's own server, in order to limit connections, buffers
//! and time. Otherwise one client could use up the node's memory or file descriptors.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio_io_timeout::TimeoutStream;
use tower_service::Service;

pub(super) const MAX_CONNECTIONS: usize = 256;
const MAX_BUFFER_PER_CONNECTION: usize = 128 << 10;
/// How long a client may take over a request's head or body, and may leave a response unread.
pub(super) const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

struct Connection {
    task: AbortHandle,
    has_requested: Arc<AtomicBool>,
}

pub(super) async fn serve(listener: TcpListener, router: Router) {
    let mut tasks = JoinSet::new();
    // The oldest connection is first.
    let mut connections = VecDeque::<Connection>::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // The process is out of descriptors, or the client has gone. Pause so as not to spin.
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        connections.retain(|connection| !connection.task.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            // A connection that has never made a request gives way, so that idle sockets cannot lock
            // real clients out. If there is none, the new connection is dropped.
            let idle = connections.iter().position(|it| !it.has_requested.load(Ordering::Relaxed));
            let Some(idle) = idle.and_then(|index| connections.remove(index)) else { continue };
            idle.task.abort();
        }
        let has_requested = Arc::new(AtomicBool::new(false));
        let task = tasks.spawn(serve_connection(socket, router.clone(), has_requested.clone()));
        connections.push_back(Connection { task, has_requested });
    }
}

async fn serve_connection(socket: TcpStream, router: Router, has_requested: Arc<AtomicBool>) {
    _ = socket.set_nodelay(true);
    let mut socket = TimeoutStream::new(socket);
    socket.set_write_timeout(Some(CLIENT_TIMEOUT));
    let service = service_fn(move |request| {
        has_requested.store(true, Ordering::Relaxed);
        router.clone().call(request)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(MAX_BUFFER_PER_CONNECTION);
    _ = builder.serve_connection(TokioIo::new(Box::pin(socket)), service).await;
}
