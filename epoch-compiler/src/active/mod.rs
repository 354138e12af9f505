//! The epoch that this process validates: an instance of the inner protocol, and the signature rounds on what it decides.
//!
//! It changes neither the log nor the pool. It returns its [`Decision`]s and certificates, and the validator applies them.
//!
//! | module | its job |
//! | --- | --- |
//! | [`instance`] | Gives the protocol its inputs, journals them, and sends what it says |
//! | [`delivery`], [`parked`] | Limit the work and the memory that each peer's messages may cost |
//! | [`journal`], [`replay`] | Rebuild the instance after a reboot, so that it never contradicts itself |
//! | [`save`] | Saves the instance from time to time, so that the journal can be cut |
//! | [`silence`] | Hints to the protocol which members not to wait for |
//! | [`keys`] | The keys and seeds that the protocol gets |
//! | [`finish`] | When each of this process's members asks to end the epoch |
//! | [`certifier`] | Signs checkpoints, and collects the others' signatures |

mod certifier;
mod delivery;
mod finish;
mod instance;
mod journal;
mod keys;
mod parked;
mod replay;
mod save;
mod silence;

use std::{sync::Arc, time::Duration};

use certify::{Certificate, Guilt, Round};
use log_core::Batch;
use stake::{MemberIndex, Roster, Tally};

use crate::batches::{BatchStore, Feed};
use crate::chain::Chain;
use crate::fork::{StoredVotes, UnconfirmedVotes};
use crate::net::{packets::Link, peers::Peers};
use crate::wire::{Frame, Standing};
use crate::{Damage, Error, Identity, StakeFunction, io::Io, protocol::Runnable};
use certifier::Certifier;
use finish::FinishTimer;
use instance::Instance;
pub(crate) use instance::{Decision, Turn};
pub(crate) use journal::{
    LastSigned, clear_lost_signer_record, last_signed, replace_lost_signer_record,
};
use replay::Replay;
pub(crate) use replay::Replayed;
pub(crate) use save::Unfinished;

/// What it takes to start validating an epoch.
pub(crate) struct Plan<'a> {
    pub protocol: &'a dyn Runnable,
    pub roster: Arc<Roster>,
    /// This process's members.
    pub seats: Vec<(MemberIndex, Identity)>,
    /// How long each of them waits before it issues FINISH.
    pub length: Duration,
}

/// An epoch whose journal is still being replayed. It can sign nothing until that is done.
pub(crate) struct StartingEpoch {
    replay: Replay,
    seats: Vec<(MemberIndex, Identity)>,
    length: Duration,
}

#[doc(alias = "simulation")]
pub(crate) struct ActiveEpoch {
    instance: Instance,
    certifier: Certifier,
    finish: FinishTimer,
}

impl StartingEpoch {
    /// Starts or restores the protocol for the chain's current epoch, unless the signer's record forbids signing in it. The
    /// caller must put what is [`Unfinished`] back into the pool and the chain, before the replay.
    pub fn new<S: StakeFunction>(
        plan: Plan,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Result<(Self, Unfinished), Damage>, Error> {
        Ok(Instance::open(&plan, chain, batches, io)?.map(|(instance, unfinished)| {
            let replay = Replay::new(instance);
            (Self { replay, seats: plan.seats, length: plan.length }, unfinished)
        }))
    }

    /// Gives the protocol its next journalled input. `None` once there is none.
    pub fn replay(
        &mut self,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Option<Replayed>, Error> {
        self.replay.next(batches, io)
    }

    /// Ends the replay and lets the epoch run, unless the replay has not drafted all that this process may have signed.
    pub fn activate<S: StakeFunction>(
        self,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<Result<ActiveEpoch, Damage>, Error> {
        let members = self.seats.iter().map(|(_, identity)| identity.clone()).collect();
        Ok(self.replay.into_instance(chain, &mut io.disk)?.map(|instance| ActiveEpoch {
            instance,
            certifier: Certifier::new(&chain.epoch, self.seats, chain.sequence()),
            finish: FinishTimer::new(self.length, members),
        }))
    }
}

impl ActiveEpoch {
    /// Handles a message, acknowledgement, vote or confirmation of this epoch. Returns the proof, if it shows that its
    /// sender has signed twice.
    pub fn receive(
        &mut self,
        link: Link,
        frame: Frame,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<Option<Box<Guilt>>, Error> {
        match frame {
            Frame::Vote(vote) => Ok(self.certifier.receive(Round::Vote, &link.remote, vote)),
            Frame::Confirm(vote) => Ok(self.certifier.receive(Round::Confirm, &link.remote, vote)),
            other => self.instance.receive(link, other, batches, peers, io).map(|()| None),
        }
    }

    /// Takes a batch from a peer, if a message is waiting for it.
    pub fn supply(
        &mut self,
        batch: &Batch,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.instance.supply(batch, batches, peers, io)
    }

    /// The FINISH entries that have just become due.
    pub fn due_finishes<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        now: Duration,
    ) -> Vec<Batch> {
        self.finish.take_due(self.instance.age(now), chain)
    }

    /// The paper's `feed`: gives the protocol a batch to order.
    pub fn feed(
        &mut self,
        feed: &Feed,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Vec<Decision>, Error> {
        self.instance.feed(feed, batches, io)
    }

    /// Gives the protocol its next message or timer. `None` once it has had all that this `turn` allows.
    pub fn run<S: StakeFunction>(
        &mut self,
        turn: &mut Turn,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<Option<Vec<Decision>>, Error> {
        self.instance.run(turn, certifier::has_room_for_drafts(chain), batches, peers, io)
    }

    /// Journals the protocol's inputs and sends its messages, and only then votes for each new draft. So the signer's
    /// record covers every vote.
    pub fn journal_and_vote<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.instance.flush(chain.last_draft(), peers, io)?;
        while let Some(draft) = self.certifier.unsigned(Round::Vote, chain.drafts()) {
            self.certifier.vote(draft, peers, io);
        }
        Ok(())
    }

    /// Saves the instance and cuts its journal, once there has been `interval` of work since the last save.
    pub fn save_if_due<S: StakeFunction>(
        &mut self,
        interval: u64,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.instance.save_if_due(interval, chain, batches, io)
    }

    /// The votes of a quorum for the first draft that this process has not confirmed, from a relay or from its own count.
    pub fn next_to_confirm<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        relayed: &UnconfirmedVotes,
    ) -> Option<Certificate> {
        let draft = self.certifier.unsigned(Round::Confirm, chain.drafts())?;
        relayed.of(&draft).cloned().or_else(|| self.certifier.certify(Round::Vote, &draft))
    }

    /// Relays the votes for a draft, and confirms it.
    pub fn confirm(&mut self, votes: StoredVotes, peers: &Peers, io: &mut Io) {
        self.certifier.confirm(votes.into_certificate(), peers, io);
    }

    /// The certificate that makes the first draft final, if a quorum has signed.
    pub fn certify<S: StakeFunction>(&mut self, chain: &Chain<S>) -> Option<Certificate> {
        self.certifier.certify(chain.epoch.final_round(), &chain.first_draft()?)
    }

    /// Notes that the log has grown within this epoch.
    pub fn finalized<S: StakeFunction>(&mut self, chain: &Chain<S>, peers: &Peers, io: &mut Io) {
        self.certifier.advance(chain.sequence(), peers, io);
    }

    /// Repeats the messages and votes that have had no answer, and notes who is silent.
    pub fn tick(&mut self, batches: &BatchStore, peers: &Peers, io: &mut Io) {
        self.instance.tick(batches.has_fed(), io);
        self.certifier.tick(peers, io);
    }

    /// The numbers of the last message taken from the peer on `link`, and of the last that it has acknowledged.
    pub fn stream_progress(&self, link: Link) -> (u64, u64) {
        self.instance.streams.progress(link)
    }

    /// Notes whether a peer in this epoch remembers more of their streams than this process does.
    pub fn compare_streams(&mut self, link: Link, standing: &Standing) {
        self.instance.streams.compare(link, standing.taken, standing.acknowledged);
    }

    /// Whether a correct member remembers messages that the journal lacks.
    ///
    /// Under EAAC the faulty may weigh enough to feign that. A member that has confirmed a checkpoint must go on relaying
    /// its votes so that a fork is found in time, so the answer is no until that checkpoint is final.
    pub fn is_outdated<S: StakeFunction>(&self, chain: &Chain<S>) -> bool {
        self.instance.streams.is_outdated() && !self.certifier.has_confirmed_past(chain.sequence())
    }

    /// Whether this member has left a message unacknowledged until it had to be repeated.
    pub fn has_timed_out(&self, member: MemberIndex) -> bool {
        self.instance.streams.has_timed_out(member)
    }

    /// The members that have signed the first draft, in the last round in which this process has.
    pub fn voters<S: StakeFunction>(&self, chain: &Chain<S>) -> Option<Tally<MemberIndex>> {
        Some(self.certifier.voters(&chain.first_draft()?))
    }

    /// When a timer is next due, by the driver's clock.
    pub fn deadline(&self) -> Option<Duration> {
        let age = self.instance.next_timer().into_iter().chain(self.finish.due()).min()?;
        Some(self.instance.time_at(age))
    }

    /// Roughly the memory in its queues.
    pub fn size(&self) -> usize {
        self.instance.size()
    }
}
