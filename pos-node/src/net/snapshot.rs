//! Carries a snapshot to a new node, on a stream of its own.
//!
//! The pieces are opaque here. The sender's store makes them, and the receiver's driver verifies them.

use std::{io, ops::ControlFlow, sync::Arc};

use futures::AsyncWriteExt;
use libp2p::Stream;
use tokio::sync::mpsc;

use super::Shared;
use super::framing::{self, Hello, IDLE_TIMEOUT, MESSAGE_TIMEOUT, within};

/// Calls its argument with each piece of this node's snapshot, and stops early if that returns `Break`.
pub(crate) type SnapshotSource = dyn Fn(&mut dyn FnMut(Vec<u8>) -> ControlFlow<()>) + Send + Sync;

/// Sends a snapshot. If too many are being sent already it just closes the stream, and the peer retries.
pub(super) async fn serve(mut stream: Stream, known: bool, shared: &Arc<Shared>) -> io::Result<()> {
    let turns = if known { &shared.snapshots_for_known } else { &shared.snapshots_for_guests };
    let Ok(turn) = turns.clone().try_acquire_owned() else {
        return Ok(());
    };
    let (sender, mut pieces) = mpsc::channel(1);
    let shared = shared.clone();
    tokio::task::spawn_blocking(move || {
        (shared.snapshot)(&mut |piece| {
            sender.blocking_send(piece).map_or(ControlFlow::Break(()), ControlFlow::Continue)
        });
        drop(turn);
    });
    while let Some(piece) = pieces.recv().await {
        within(MESSAGE_TIMEOUT, framing::write(&mut stream, &[&piece])).await?;
    }
    within(IDLE_TIMEOUT, stream.close()).await
}

/// Passes on pieces until the stream ends, which always shows as an error here. Only the driver can tell
/// whether the snapshot was complete.
pub(super) async fn fetch(
    mut stream: Stream,
    pieces: mpsc::Sender<Vec<u8>>,
    shared: &Shared,
) -> io::Result<()> {
    within(
        IDLE_TIMEOUT,
        Hello { snapshot: true, port: shared.port }.write(&shared.chain, &mut stream),
    )
    .await?;
    loop {
        let len = framing::read_len(&mut stream).await?;
        pieces.send(framing::read(&mut stream, len).await?).await.map_err(io::Error::other)?;
    }
}
