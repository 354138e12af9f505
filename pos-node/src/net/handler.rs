//! The libp2p handler of one connection.
//!
//! It opens a stream when asked. It reads and writes nothing itself: every stream, whichever side opened
//! it, goes to the switchboard, which gives it a task.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound,
};
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent, SubstreamProtocol};
use libp2p::{Stream, StreamProtocol};
use tokio::sync::mpsc;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/pos/link/1");

/// Why this side opens a stream.
#[derive(Debug)]
pub(super) enum StreamPurpose {
    /// To send this node's packets to a node of the first release.
    Packets,
    /// To fetch a snapshot, whose pieces go here.
    Snapshot(mpsc::Sender<Vec<u8>>),
}

/// A stream that is ready for use, or the news that one could not be opened.
#[derive(Debug)]
pub(super) enum StreamEvent {
    Inbound(Stream),
    Outbound(Stream, StreamPurpose),
    Failed,
}

#[derive(Default)]
pub(super) struct Handler {
    to_open: VecDeque<StreamPurpose>,
    opened: VecDeque<StreamEvent>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = StreamPurpose;
    type ToBehaviour = StreamEvent;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = StreamPurpose;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, StreamPurpose, StreamEvent>> {
        if let Some(opened) = self.opened.pop_front() {
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(opened));
        }
        self.to_open.pop_front().map_or(Poll::Pending, |purpose| {
            let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), purpose);
            Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
        })
    }

    fn on_behaviour_event(&mut self, purpose: StreamPurpose) {
        self.to_open.push_back(purpose);
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), StreamPurpose>) {
        self.opened.extend(match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) => Some(StreamEvent::Inbound(protocol)),
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => Some(StreamEvent::Outbound(protocol, info)),
            ConnectionEvent::DialUpgradeError(DialUpgradeError { .. }) => Some(StreamEvent::Failed),
            _ => None,
        });
    }
}
