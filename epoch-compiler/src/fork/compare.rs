//! Finding out whether a peer has another history. Detection is active: this process keeps asking each peer, even while
//! it is halted, until that peer has shown that it holds the same last closing and the same latest checkpoint.
//!
//! What is compared is the *trail*, a digest of the epoch's id and of all its checkpoints so far. A root alone would
//! miss two branches that hold the same entries and cut them into different checkpoints or epochs.

use std::collections::BTreeMap;

use certify::{Certificate, Conflict, Epoch, EpochId, Fork, Sequence, ValidatorId};
use log_core::Digest;

use crate::net::{packets::Link, peers::Peers, prices};
use crate::sizes::encoded_size;
use crate::storage::archive;
use crate::wire::{Frame, Trails};
use crate::{Error, Records, StakeFunction, chain::Chain, io::Io, timing::Retry};

/// A search cuts the range in which two histories part into this many pieces with each reply.
const PIECES: u64 = 64;
/// Enough replies to narrow any range to one checkpoint.
const MAX_REPLIES: u8 = 12;

/// What each peer has shown in the current epoch.
#[derive(Default)]
pub(super) struct Comparisons {
    epoch: Option<EpochId>,
    peers: BTreeMap<ValidatorId, Shown>,
}

struct Shown {
    /// Whether the peer has the same history up to the checkpoint that this epoch opened on.
    opening: bool,
    /// The last checkpoint at which the peer has the same trail.
    sequence: Sequence,
    /// Whether the peer has been asked for its trails in this epoch.
    asked: bool,
    retry: Retry,
}

impl Shown {
    const NOTHING: Self =
        Self { opening: false, sequence: Sequence(0), asked: false, retry: Retry::AT_ONCE };
}

impl Comparisons {
    /// Forgets what was shown in any earlier epoch.
    fn enter<S: StakeFunction>(&mut self, chain: &Chain<S>) {
        if self.epoch.replace(chain.epoch.id()) != Some(chain.epoch.id()) {
            self.peers.clear();
        }
    }

    /// Asks this peer again, since it has sent something that does not fit this history.
    pub fn doubt(&mut self, peer: &ValidatorId, io: &Io) {
        if let Some(shown) = self.peers.get_mut(peer) {
            shown.opening = false;
            shown.sequence = Sequence(0);
            shown.retry.hurry(io.clock);
        }
    }

    /// Asks the peers that have something left to show. Returns those of them that have been asked before.
    pub fn tick<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        peers: &Peers,
        io: &mut Io,
    ) -> Result<Vec<Link>, Error> {
        self.enter(chain);
        self.peers.retain(|id, _| peers.knows(id));
        let (opened, last) = (chain.opened.sequence, chain.sequence());
        // A process that joined from a snapshot, or ran the first release, has no trail of the epoch before.
        let opening = marks_at([opened], io.disk.store())?;
        let (mut asked, mut asked_again, mut owed_closing) = (Vec::new(), Vec::new(), Vec::new());
        for id in peers.ids() {
            let shown = self.peers.entry(id).or_insert(Shown::NOTHING);
            let lacks_opening = !shown.opening && !opening.is_empty();
            let lacks_last = last > opened.max(shown.sequence);
            if (lacks_opening || lacks_last) && io.retry(&mut shown.retry) {
                let lags = peers.claimed(&id) < opened;
                let link =
                    peers.link_in(chain.previous().filter(|_| lags).unwrap_or(&chain.epoch), id);
                asked.push(link);
                if std::mem::replace(&mut shown.asked, true) {
                    asked_again.push(link);
                    owed_closing.extend((lacks_opening && !lags).then_some(link));
                }
            }
        }
        if !asked.is_empty() {
            let marks = marks_at([opened, last], io.disk.store())?;
            io.packets.broadcast(asked, &frame(chain, marks, MAX_REPLIES));
        }
        // The first release knows no trails, so the closing itself is repeated to each peer that has not shown it.
        if !owed_closing.is_empty()
            && let Some(closing) = archive::certificate(io.disk.store(), opened)?
        {
            io.packets.broadcast(owed_closing, &Frame::Certified(closing));
        }
        Ok(asked_again)
    }

    /// Compares a peer's trails with this log's, and replies. Returns what that cost, in bytes served.
    pub fn receive<S: StakeFunction>(
        &mut self,
        link: Link,
        mut theirs: Trails,
        shows_history: bool,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<usize, Error> {
        self.enter(chain);
        theirs.marks.truncate(PIECES as usize + 1);
        let is_first = theirs.replies >= MAX_REPLIES;
        let mut cost = prices::LOOKUP * (1 + theirs.marks.len());
        let (agreed, differs) = compare(&theirs.marks, chain.sequence(), io.disk.store())?;
        let is_apart = differs.is_some() || chain.excludes(theirs.epoch, theirs.id);
        if !is_apart {
            self.note(link.remote, &agreed, chain, io);
        } else if shows_history && theirs.replies >= MAX_REPLIES - 1 {
            let at = differs.or(agreed.last().copied()).unwrap_or(chain.sequence());
            cost += show_history(link, at, theirs.epoch, chain, io)?;
        } else if let Some(differs) = differs.filter(|_| shows_history || theirs.replies == 0) {
            cost += show_certificate(link, differs, io)?;
        }
        let Some(replies) = theirs.replies.min(MAX_REPLIES).checked_sub(1) else { return Ok(cost) };
        let reply = match differs {
            Some(differs) => {
                let agreed = agreed.last().copied().unwrap_or_default();
                let agreed = agreed.max(first_comparable(chain, io.disk.store())?).min(differs);
                // Once the place is found, one last reply gets the peer's certificate there in return.
                let replies = if differs > agreed.next() { replies } else { 0 };
                cost += prices::LOOKUP * PIECES as usize;
                frame(chain, marks_at(spread(agreed, differs), io.disk.store())?, replies)
            }
            None if is_first => {
                let asked = theirs.marks.iter().map(|(at, _)| chain.sequence().min(*at));
                frame(chain, marks_at(asked, io.disk.store())?, replies)
            }
            None => return Ok(cost),
        };
        io.packets.send(link, &reply);
        Ok(cost)
    }

    /// Notes that a peer has the same trails at these checkpoints.
    fn note<S: StakeFunction>(
        &mut self,
        peer: ValidatorId,
        agreed: &[Sequence],
        chain: &Chain<S>,
        io: &Io,
    ) {
        let shown = self.peers.entry(peer).or_insert(Shown::NOTHING);
        let before = (shown.opening, shown.sequence);
        shown.opening |= agreed.contains(&chain.opened.sequence);
        shown.sequence = agreed.iter().copied().fold(shown.sequence, Sequence::max);
        if (shown.opening, shown.sequence) != before {
            shown.retry = Retry::start(io.clock);
        }
    }
}

fn frame<S: StakeFunction>(chain: &Chain<S>, marks: Vec<(Sequence, Digest)>, replies: u8) -> Frame {
    Frame::Trails(Trails { epoch: chain.epoch.number(), id: chain.epoch.id(), marks, replies })
}

/// Compares a peer's `marks`, which are its trails at some checkpoints, with this log's. Returns the checkpoints that
/// agree, up to the first that differs, and that one. A checkpoint whose trail this process lacks is skipped.
fn compare(
    marks: &[(Sequence, Digest)],
    last: Sequence,
    store: &dyn Records,
) -> Result<(Vec<Sequence>, Option<Sequence>), Error> {
    let mut agreed = Vec::new();
    for (sequence, theirs) in marks.iter().filter(|(sequence, _)| *sequence <= last) {
        match archive::trail(store, *sequence)? {
            Some(ours) if ours == *theirs => agreed.push(*sequence),
            Some(_) => return Ok((agreed, Some(*sequence))),
            None => {}
        }
    }
    Ok((agreed, None))
}

/// This log's trail at each of these checkpoints for which it has one.
fn marks_at(
    sequences: impl IntoIterator<Item = Sequence>,
    store: &dyn Records,
) -> Result<Vec<(Sequence, Digest)>, Error> {
    let mut sequences: Vec<_> = sequences.into_iter().collect();
    sequences.dedup();
    let mut marks = Vec::new();
    for sequence in sequences {
        marks.extend(archive::trail(store, sequence)?.map(|trail| (sequence, trail)));
    }
    Ok(marks)
}

/// The checkpoint from which this process has every certificate. A fork before it must be proven by those who keep more.
fn first_comparable<S: StakeFunction>(
    chain: &Chain<S>,
    store: &dyn Records,
) -> Result<Sequence, Error> {
    let with_entries = Sequence(chain.kept().start().0 - 1);
    match archive::opened(store, chain.oldest_disputable(chain.epoch.number()))? {
        Some(opened) if archive::trail(store, opened.next())?.is_some() => {
            Ok(opened.min(with_entries))
        }
        _ => Ok(with_entries),
    }
}

/// Evenly spaced checkpoints from `first` to `last`, with both of them.
fn spread(first: Sequence, last: Sequence) -> impl Iterator<Item = Sequence> {
    let stride = (last.0 - first.0).div_ceil(PIECES);
    (0..=PIECES).map(move |piece| first.plus(piece * stride).min(last))
}

/// Sends a peer on another branch what proves that at once: how each epoch ended that could still halt a process in
/// `epoch`, and the certificate `at` a checkpoint that both have reached. Returns the cost, in bytes served.
///
/// The oldest goes first, since whatever comes after the fork is under epoch ids that the peer cannot check.
pub(super) fn show_history<S: StakeFunction>(
    link: Link,
    at: Sequence,
    epoch: Epoch,
    chain: &Chain<S>,
    io: &mut Io,
) -> Result<usize, Error> {
    let (epoch, mut sent) = (epoch.min(chain.epoch.number()), 0);
    for ended in (chain.oldest_disputable(epoch).0..=epoch.0).map(Epoch) {
        let store = io.disk.store();
        let frame = if chain.register().recoveries.contains(&ended) {
            sent += chain.epoch.committee().size() * prices::MEMBER;
            archive::ruling(store, ended)?.map(|ruling| Frame::Ruling(Box::new(ruling)))
        } else {
            let closing = archive::closing(store, ended)?;
            closing.filter(|it| it.checkpoint().sequence != at).map(Frame::Certified)
        };
        sent += frame.map_or(0, |frame| send(link, &frame, io));
    }
    Ok(sent + show_certificate(link, at, io)?)
}

pub(super) fn show_certificate(link: Link, at: Sequence, io: &mut Io) -> Result<usize, Error> {
    let certificate = archive::certificate(io.disk.store(), at)?;
    Ok(certificate.map_or(0, |certificate| send(link, &Frame::Certified(certificate), io)))
}

fn send(link: Link, frame: &Frame, io: &mut Io) -> usize {
    io.packets.send(link, frame);
    encoded_size(frame)
}

/// The fork that a certificate would prove if it is valid, with this log's certificate at the same checkpoint or with
/// this log's closing of that epoch.
pub(super) fn fork_with_log(
    theirs: &Certificate,
    store: &dyn Records,
) -> Result<Option<Fork>, Error> {
    let checkpoint = theirs.checkpoint();
    let conflicts =
        |ours: &Certificate| Conflict::between(ours.checkpoint(), checkpoint, None).is_some();
    let ours = match archive::certificate(store, checkpoint.sequence)? {
        Some(ours) if ours.checkpoint() == checkpoint => return Ok(None),
        Some(ours) if conflicts(&ours) => Some(ours),
        _ => archive::closing(store, checkpoint.epoch)?.filter(conflicts),
    };
    Ok(ours.map(|ours| Fork::new(ours, theirs.clone())))
}
