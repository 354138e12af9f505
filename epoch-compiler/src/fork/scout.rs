//! Finding out, while halted, whether the halt has expired.
//!
//! A process that lags cannot tell how old a proof is, so old keys can halt it. It then asks a peer how each epoch from
//! its own on has ended, and checks the answers as a light client does. The first must be shown to extend its own log,
//! so a process on the losing side of a real fork stays halted. Nothing is appended to the log meanwhile.

use certify::{Epoch, EpochCommittee, Transition, ValidatorId};
use log_core::ConsistencyProof;

use crate::net::{packets::Link, peers::Peers, prices, wire::Frame};
use crate::{Archive, Error, StakeFunction, chain::Chain, io::Io, timing::Retry};

/// How often a question is repeated to a peer that has answered before. Its first answer may have used up this process's
/// budget there for a while.
const MAX_REPEATS: u32 = 8;

/// One search among the known peers and one among the guests, since any number of guests can claim to be ahead.
pub(super) struct Scout {
    known: Search,
    guests: Search,
}

struct Search {
    /// The peer whose turn it is. Each has a turn of its own, so that a faulty one cannot mislead the search for long.
    peer: Option<ValidatorId>,
    /// The last epoch that its answers have opened.
    reached: Option<EpochCommittee>,
    repeats: u32,
    retry: Retry,
}

/// What a peer's answer showed.
pub(super) enum Found {
    /// The answer is not one that this process is waiting for.
    Nothing,
    Forged,
    /// This epoch has opened on this process's branch.
    Opened(Epoch),
}

impl Scout {
    pub const IDLE: Self = Self { known: Search::IDLE, guests: Search::IDLE };

    pub fn tick<S: StakeFunction>(&mut self, chain: &Chain<S>, peers: &Peers, io: &mut Io) {
        self.known.tick(|id| peers.is_listed(id), chain, peers, io);
        self.guests.tick(|id| !peers.is_listed(id), chain, peers, io);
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
        let searches = [&mut self.known, &mut self.guests];
        let Some(search) = searches.into_iter().find(|it| it.peer == Some(link.remote)) else {
            return Found::Nothing;
        };
        let is_first = search.reached.is_none();
        let from = search.reached.as_ref().unwrap_or(&chain.epoch);
        let (ended, extends) = match transition {
            Transition::Closing { certificate, .. } => {
                let closing = certificate.checkpoint();
                let extends = !is_first
                    || chain.head() == chain.opened.head
                    || extension.verify(&chain.head(), &closing.head).is_ok();
                (closing.epoch, extends && closing.sequence > chain.sequence())
            }
            // A restart of this process's own epoch is for it to follow, and not to look past.
            Transition::Recovery(ruling) => (ruling.verdict.epoch, !is_first),
        };
        if ended != from.number() || !extends {
            return Found::Nothing;
        }
        let Ok((next, _)) = transition.verify(from) else { return Found::Forged };
        let epoch = search.reached.insert(next).number();
        search.repeats = 0;
        search.retry = Retry::start(io.clock);
        io.packets.send(link, &Frame::AskTransition { epoch, len: 0 });
        Found::Opened(epoch)
    }
}

impl Search {
    const IDLE: Self = Self { peer: None, reached: None, repeats: 0, retry: Retry::AT_ONCE };

    /// If the last question has had no answer, repeats it, or turns to the next of the `eligible` peers that is ahead.
    fn tick<S: StakeFunction>(
        &mut self,
        eligible: impl Fn(&ValidatorId) -> bool,
        chain: &Chain<S>,
        peers: &Peers,
        io: &mut Io,
    ) {
        let last = self.peer.unwrap_or(peers.primary());
        let Some(next) = peers.claiming_more(chain.sequence(), last).find(eligible) else { return };
        if !io.retry(&mut self.retry) {
            return;
        }
        self.repeats += 1;
        if let Some(reached) = self.reached.as_ref().filter(|_| self.repeats <= MAX_REPEATS) {
            let question = Frame::AskTransition { epoch: reached.number(), len: 0 };
            return io.packets.send(peers.link(last), &question);
        }
        *self = Self { peer: Some(next), retry: self.retry, ..Self::IDLE };
        // A closing extends the log that its epoch opened on, so that needs no proof.
        let len = if chain.head() == chain.opened.head { 0 } else { chain.len() };
        io.packets
            .send(peers.link(next), &Frame::AskTransition { epoch: chain.epoch.number(), len });
    }
}

/// Tells a peer how `epoch` ended, with a proof that a closing extends the first `len` entries. Returns what that cost,
/// in bytes served.
pub(super) fn answer<S: StakeFunction>(
    link: Link,
    epoch: Epoch,
    len: u64,
    chain: &Chain<S>,
    io: &mut Io,
) -> Result<usize, Error> {
    let archive = Archive::new(io.disk.store(), chain.sequence());
    let Some(transition) = archive.transition(epoch)? else { return Ok(0) };
    let mut bytes_read = 0;
    let extension = match &transition {
        Transition::Closing { certificate, .. } => {
            archive.prove_consistency(len, certificate.checkpoint().head.len, &mut bytes_read)
        }
        Transition::Recovery(_) => Ok(Some(ConsistencyProof::default())),
    };
    match extension {
        Ok(Some(extension)) => {
            io.packets.send(link, &Frame::Transition(Box::new(transition), extension));
        }
        // No request may stop the process.
        Ok(None) | Err(Error::Pruned(_) | Error::Damaged(_)) => {}
        Err(error) => return Err(error),
    }
    Ok(bytes_read + chain.epoch.committee().size() * prices::MEMBER)
}
