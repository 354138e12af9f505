//! Finding out, while halted, whether the halt has expired.
//!
//! A process that lags cannot tell how old a proof is, so old keys can halt it. It then asks a peer how each epoch from
//! its own on has ended, and checks the answers as a light client does. The first must be shown to extend its own log,
//! so a process on the losing side of a real fork stays halted. Nothing is appended to the log meanwhile.

use certify::{Epoch, EpochCommittee, Transition, ValidatorId};
use log_core::ConsistencyProof;

use crate::net::{packets::Link, peers::Peers, prices, wire::Frame};
use crate::{
    Archive, Error, StakeFunction, chain::Chain, io::Io, sizes::encoded_size, timing::Retry,
};

pub(crate) struct Scout {
    /// The peer whose turn it is. Each has a turn of its own, so that a faulty one cannot lead the search astray for long.
    peer: Option<ValidatorId>,
    /// The last epoch that its answers have opened.
    reached: Option<EpochCommittee>,
    retry: Retry,
}

/// What a peer's answer showed.
pub(crate) enum Found {
    /// It was not asked for.
    Nothing,
    Forged,
    /// This epoch has opened on this process's branch.
    Opened(Epoch),
}

impl Scout {
    pub const IDLE: Self = Self { peer: None, reached: None, retry: Retry::AT_ONCE };

    /// Turns to the next peer that is ahead, if the last has stopped answering.
    pub fn tick<S: StakeFunction>(&mut self, chain: &Chain<S>, peers: &Peers, io: &mut Io) {
        let last = self.peer.unwrap_or(peers.primary());
        let Some(peer) = peers.next_ahead(chain.sequence(), last) else { return };
        if io.retry(&mut self.retry) {
            self.peer = Some(peer);
            self.reached = None;
            // A closing extends the log that its epoch opened on, so that needs no proof.
            let len = if chain.head() == chain.opened.head { 0 } else { chain.len() };
            let question = Frame::AskTransition { epoch: chain.epoch.number(), len };
            io.packets.send(peers.link(peer), &question);
        }
    }

    /// Checks an answer, and asks for the next.
    pub fn receive<S: StakeFunction>(
        &mut self,
        link: Link,
        transition: &Transition,
        extension: &ConsistencyProof,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Found {
        let from = self.reached.as_ref().unwrap_or(&chain.epoch);
        let (ended, extends) = match transition {
            Transition::Closing { certificate, .. } => {
                let closing = certificate.checkpoint();
                let extends = self.reached.is_some()
                    || chain.head() == chain.opened.head
                    || extension.verify(&chain.head(), &closing.head).is_ok();
                (closing.epoch, extends && closing.sequence > chain.sequence())
            }
            // A restart of this process's own epoch is for it to follow, and not to look past.
            Transition::Recovery(ruling) => (ruling.verdict.epoch, self.reached.is_some()),
        };
        if self.peer != Some(link.remote) || ended != from.number() || !extends {
            return Found::Nothing;
        }
        let Ok((next, _)) = transition.verify(from) else { return Found::Forged };
        let epoch = self.reached.insert(next).number();
        self.retry = Retry::start(io.clock);
        io.packets.send(link, &Frame::AskTransition { epoch, len: 0 });
        Found::Opened(epoch)
    }
}

/// Tells a peer how `epoch` ended, with a proof that a closing extends the first `len` entries. Returns what that cost,
/// in bytes served.
pub(crate) fn answer<S: StakeFunction>(
    link: Link,
    epoch: Epoch,
    len: u64,
    chain: &Chain<S>,
    io: &mut Io,
) -> Result<usize, Error> {
    let archive = Archive::new(io.disk.store(), chain.sequence());
    let Some(transition) = archive.transition(epoch)? else { return Ok(0) };
    let extension = match &transition {
        Transition::Closing { certificate, .. } => {
            archive.prove_consistency(len, certificate.checkpoint().head.len)
        }
        Transition::Recovery(_) => Ok(Some(ConsistencyProof::default())),
    };
    let extension = match extension {
        Ok(Some(extension)) => extension,
        // No request may stop the process.
        Ok(None) | Err(Error::Pruned(_) | Error::Damaged(_)) => {
            return Ok(encoded_size(&transition) + prices::PROOF_HASH);
        }
        Err(error) => return Err(error),
    };
    let hashes = extension.path.len();
    let frame = Frame::Transition(Box::new(transition), extension);
    io.packets.send(link, &frame);
    Ok(encoded_size(&frame) + hashes * prices::PROOF_HASH)
}
