//! Noticing forks in this process's own work, putting proofs in the log, and starting again after a fork.

use certify::{Certificate, Evidence, Fork, Round, Ruling, Sequence};
use log_core::Kind;

use super::{Role, Validator};
use crate::chain::system::SystemEntry;
use crate::court::{Bench, Court, scout::Scout};
use crate::net::{serve::Server, sync::Sync};
use crate::storage::archive;
use crate::{Accusation, Error, Recovery, StakeFunction, io::Io};

impl<S: StakeFunction> Validator<S> {
    pub(super) fn court(&mut self) -> (&mut Court, Bench<'_, S>) {
        (&mut self.court, Bench { chain: &self.chain, keyring: &self.keyring, peers: &self.peers })
    }

    /// Takes up a fork between valid certificates of the current epoch.
    pub(super) fn hold(&mut self, fork: Fork, io: &mut Io) -> Result<(), Error> {
        let (court, bench) = self.court();
        court.hold(fork, &bench.chain.epoch, &bench, io)
    }

    /// Compares a valid certificate of the current epoch with all others that this process knows and that are not in its log.
    pub(super) fn look_for_fork(
        &mut self,
        certificate: &Certificate,
        io: &mut Io,
    ) -> Result<(), Error> {
        let forks = [self.seen.fork_with(certificate), self.court.fork_with(certificate)];
        forks.into_iter().flatten().try_for_each(|fork| self.hold(fork, io))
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
        self.scout = Scout::IDLE;
        io.output.recovered = Some(Box::new(Recovery { ruling, sequence, head }));
        Ok(())
    }
}
