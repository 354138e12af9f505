//! Finding forks, answering questions about them, and starting again after one.

use certify::{Certificate, Epoch, Evidence, Fork, Round, Ruling, Sequence};
use log_core::Kind;

use super::{Role, Validator};
use crate::chain::system::SystemEntry;
use crate::court::{Bench, Court};
use crate::net::{post::Link, serve::Server, sync::Sync};
use crate::storage::archive;
use crate::wire::{Ending, Frame, Header, MovedOn, Notice};
use crate::{Accusation, Error, Recovery, StakeFunction, io::Io};

impl<S: StakeFunction> Validator<S> {
    pub(super) fn court(&mut self) -> (&mut Court, Bench<'_, S>) {
        (&mut self.court, Bench { chain: &self.chain, keyring: &self.keyring, peers: &self.peers })
    }

    /// Takes up a fork between valid certificates of the current epoch.
    pub(super) fn hold(&mut self, fork: Fork, io: &mut Io) -> Result<(), Error> {
        let (court, bench) = self.court();
        court.hold(fork, bench.chain.epoch.clone(), &bench, io)
    }

    /// Puts valid evidence on its way into the log, unless it would slash nobody.
    pub(super) fn accuse(&mut self, evidence: Evidence, io: &mut Io) -> Result<(), Error> {
        let batch = SystemEntry::Evidence(evidence.clone()).to_batch();
        if let Some(epoch) = self.chain.committee(evidence.epoch(), &io.disk)?
            && !self.chain.is_spent(&batch)
            && !self.pool.own().any(|own| self.chain.covers(own, &evidence))
        {
            io.output.accusations.push(Accusation { evidence, epoch });
            self.publish(batch, io)?;
        }
        Ok(())
    }

    /// Confirms, in order, each draft that a quorum has voted for.
    pub(super) fn confirm(&mut self, io: &mut Io) -> Result<(), Error> {
        while let Role::Validating(_, certifier) = &mut self.role
            && let Some(draft) = certifier.unsigned(Round::Confirm, self.chain.drafts())
            && let seen = self.seen.get(draft.sequence).filter(|seen| *seen.checkpoint() == draft)
            && let Some(votes) = seen.cloned().or_else(|| certifier.certify(Round::Vote, &draft))
        {
            if let Some(fork) = self.seen.fork_with(&votes) {
                return self.hold(fork, io);
            }
            self.seen.keep(&votes, self.chain.sequence(), &mut io.disk)?;
            certifier.confirm(votes, &self.peers, io);
        }
        Ok(())
    }

    /// Takes in a relayed certificate. Returns false if it is forged.
    pub(super) fn receive_certificate(
        &mut self,
        certificate: Certificate,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let checkpoint = *certificate.checkpoint();
        if checkpoint.sequence <= self.chain.sequence() {
            return Ok(self.confront(&certificate, io)? != Some(false));
        }
        let known =
            self.seen.get(checkpoint.sequence).is_some_and(|seen| *seen.checkpoint() == checkpoint);
        if known
            || checkpoint.epoch != self.chain.epoch.number()
            || self.chain.params.eaac.is_none()
        {
            return Ok(true);
        }
        if certificate.verify_in(Round::Vote, &self.chain.epoch).is_err() {
            return Ok(false);
        }
        match self.seen.fork_with(&certificate) {
            Some(fork) => self.hold(fork, io)?,
            None => self.seen.keep(&certificate, self.chain.sequence(), &mut io.disk)?,
        }
        Ok(true)
    }

    /// Holds a peer's certificate against this log's at the same sequence, and against this log's closing of
    /// that epoch. `None` if the first agrees, or there is none; otherwise whether either proves a fork.
    fn confront(&mut self, theirs: &Certificate, io: &mut Io) -> Result<Option<bool>, Error> {
        let checkpoint = theirs.checkpoint();
        let ours = archive::certificate(io.disk.store(), checkpoint.sequence)?;
        let Some(ours) = ours.filter(|ours| ours.checkpoint() != checkpoint) else {
            return Ok(None);
        };
        let Some(epoch) = self.chain.committee(checkpoint.epoch, &io.disk)? else {
            return Ok(Some(false));
        };
        let mut forks = [Some(ours), archive::closing(io.disk.store(), checkpoint.epoch)?]
            .into_iter()
            .flatten()
            .map(|ours| Fork::new(ours, theirs.clone()));
        let Some(fork) = forks.find(|fork| fork.verify(&epoch).is_ok()) else {
            return Ok(Some(false));
        };
        let (court, bench) = self.court();
        court.hold(fork, epoch, &bench, io).map(|()| Some(true))
    }

    /// Looks at a peer that is not ahead: it may have missed a recovery, or be on another branch.
    pub(super) fn examine(&mut self, link: Link, theirs: Header, io: &mut Io) -> Result<(), Error> {
        if let Some(missed) = self.chain.register().recoveries.get(theirs.recoveries as usize) {
            return self.answer_inquiry(link, *missed, io);
        }
        let ours = archive::certificate(io.disk.store(), theirs.sequence)?;
        let Some(ours) = ours.filter(|ours| Header::tip_of(&ours.checkpoint().head) != theirs.tip)
        else {
            return Ok(());
        };
        // One of these two proves a fork of this epoch or the last at once, as EAAC's deadlines need.
        let closing = archive::certificate(io.disk.store(), self.chain.opened.0)?;
        let closing = closing.filter(|closing| closing.checkpoint().sequence < theirs.sequence);
        closing
            .into_iter()
            .chain([ours])
            .for_each(|certificate| io.post.send(link, &Frame::Certified(certificate)));
        self.compare(link, Sequence(0), theirs.sequence, io)
    }

    /// One step of a bisection between two branches. The first checkpoints that differ were signed under one
    /// epoch id, however many epochs each branch has gone on for, so their certificates are a proof.
    fn compare(
        &self,
        link: Link,
        agreed: Sequence,
        differs: Sequence,
        io: &mut Io,
    ) -> Result<(), Error> {
        // A fork from before what is kept must be proven by those who keep more.
        let agreed = agreed.max(Sequence(self.chain.kept().start().0 - 1));
        let middle = agreed.plus(differs.0.saturating_sub(agreed.0).div_ceil(2));
        if let Some(certificate) =
            archive::certificate(io.disk.store(), middle)?.filter(|_| agreed < differs)
        {
            io.post.send(link, &Frame::Compare { agreed, differs, certificate });
        }
        Ok(())
    }

    pub(super) fn receive_comparison(
        &mut self,
        link: Link,
        (agreed, differs): (Sequence, Sequence),
        theirs: &Certificate,
        io: &mut Io,
    ) -> Result<(), Error> {
        let middle = theirs.checkpoint().sequence;
        match self.confront(theirs, io)? {
            None if middle > agreed => self.compare(link, middle, differs, io),
            Some(false) if middle < differs => self.compare(link, agreed, middle, io),
            _ => Ok(()),
        }
    }

    /// Returns false if the notice is forged.
    pub(super) fn receive_notice(
        &mut self,
        link: Link,
        notice: Notice,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let (digest, number) = (notice.digest(), notice.epoch());
        // About a later epoch it comes again, and about an abandoned one it no longer matters.
        let Some(epoch) = self.chain.committee(number, &io.disk)? else {
            if number < self.chain.epoch.number() {
                io.post.send(link, &Frame::Noted(digest));
            }
            return Ok(true);
        };
        let (court, bench) = self.court();
        court.hear(notice, epoch, &bench, io).inspect(|taken| {
            if *taken {
                io.post.send(link, &Frame::Noted(digest));
            }
        })
    }

    /// Tells a peer how the fork of `epoch` ended, if it has.
    pub(super) fn answer_inquiry(
        &self,
        link: Link,
        epoch: Epoch,
        io: &mut Io,
    ) -> Result<(), Error> {
        let store = io.disk.store();
        if let Some(ruling) = archive::ruling(store, epoch)? {
            io.post.send(link, &Frame::Ruling(Box::new(ruling)));
        } else if let Some(closing) = archive::closing(store, epoch)?
            && let Some(succession) = archive::succession(store, closing.checkpoint().sequence)?
        {
            let ruled =
                archive::ruling(store, epoch.next())?.map(|ruling| Ending::Ruled(Box::new(ruling)));
            if let Some(ending) = archive::closing(store, epoch.next())?
                .map(|next| Ending::Closed(Box::new(next)))
                .or(ruled)
            {
                io.post
                    .send(link, &Frame::MovedOn(Box::new(MovedOn { closing, succession, ending })));
            }
        }
        Ok(())
    }

    /// Goes back to the new genesis of `ruling`, and puts the transactions since then in the pool.
    ///
    /// The snapshot is what makes it durable: a crash before it does all this again, and one after it leaves
    /// only the abandoned segments to remove.
    pub(super) fn recover(&mut self, ruling: Ruling, io: &mut Io) -> Result<(), Error> {
        let Some(forked) = self.chain.recoverable(ruling.verdict.epoch).cloned() else {
            return Ok(());
        };
        self.seal(None, io)?;
        self.stop_simulation(Role::Entering);
        let abandoned = self.chain.sequence();
        self.chain.roll_back(&forked, &ruling.verdict, &io.disk)?;
        let (sequence, head) = self.chain.opened;
        let pending = self.pool.own().cloned().collect::<Vec<_>>();
        let rolled_back = (sequence.0 + 1..=abandoned.0)
            .map(|number| archive::expect(io.disk.store(), Sequence(number)));
        let rolled_back = rolled_back
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .flat_map(|segment| segment.batches);
        let batches = rolled_back.chain(pending).filter(|batch| !self.chain.is_spent(batch));
        let batches = batches.map(|batch| match batch.kind() {
            Kind::Client => batch.filter(head.len, |id, _| self.chain.position(id).is_none()),
            Kind::System => batch,
        });
        self.pool.replace(batches.collect(), io)?;
        self.seen.forget(Sequence(u64::MAX), &mut io.disk)?;
        self.chain.save_snapshot(&mut io.disk, io.clock.now)?;
        archive::truncate(&mut io.disk, self.chain.epoch.number(), self.chain.opened)?;
        self.court.close(&self.chain, io)?;

        self.peers.recover(self.header().recoveries);
        (self.sync, self.server) = (Sync::new(self.peers.primary()), Server::default());
        io.output.recovered = Some(Box::new(Recovery { ruling, sequence, head }));
        Ok(())
    }
}
