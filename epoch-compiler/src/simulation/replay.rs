//! Crash recovery: giving the protocol its journalled inputs again.

use std::time::Duration;

use certify::Sequence;
use log_core::Digest;

use super::journal::Event;
use super::{Around, Simulation, streams::Ends};
use crate::{Damage, Error, StakeFunction, chain::trail, storage::archive};

impl Simulation {
    /// Replays the journal, and checks that it leads to all that this process may have said and signed.
    pub(super) fn replay<S: StakeFunction>(
        &mut self,
        around: &mut Around<S>,
    ) -> Result<Result<(), Damage>, Error> {
        while let Some((number, record)) = self.journal.next(&around.io.disk)? {
            for event in record.events {
                if self.repeat(record.time, event, around)?.is_none() {
                    return Ok(Err(self.journal.shortened_to(number)));
                }
                self.absorb(around)?;
            }
            if self.outputs.finish() != record.outputs {
                return Ok(Err(Damage::ReplayDiffers(number)));
            }
            self.resumed.1 = record.time;
        }
        if let Err(damage) = self.journal.check(&around.io.disk)? {
            return Ok(Err(damage));
        }
        if let Some((drafted, signed)) = self.journal.drafted() {
            let (chain, mut replayed) = (&*around.chain, Digest::default());
            for sequence in
                (chain.opened.0.0 + 1..=chain.sequence().min(drafted.sequence).0).map(Sequence)
            {
                let certificate = archive::certificate(around.io.disk.store(), sequence)?;
                let certificate = certificate.ok_or(Error::Damaged(archive::key(sequence)))?;
                replayed = trail(replayed, certificate.checkpoint(), &self.epoch);
            }
            let drafts = chain.drafts().take_while(|draft| draft.sequence <= drafted.sequence);
            if drafts.fold(replayed, |before, draft| trail(before, draft, &self.epoch)) != signed {
                return Ok(Err(Damage::Conflict(Box::new(drafted))));
            }
        }
        self.journal.mend(&mut around.io.disk).map(Ok)
    }

    /// `None` if a batch that the event names is lost.
    fn repeat<S>(
        &mut self,
        time: Duration,
        event: Event,
        around: &mut Around<S>,
    ) -> Result<Option<()>, Error> {
        let mut find = |digest| self.streams.stash.get(digest, &around.io.disk);
        Ok(match &event {
            Event::Feed { batch, yours } => find(batch)?.map(|batch| {
                self.engine.feed(time, &batch, *yours);
                around.pool.hold(batch, *yours, around.io.clock);
            }),
            Event::Deliver { seat, number, envelope } => {
                let batches: Option<Vec<_>> =
                    envelope.batches.iter().map(find).collect::<Result<_, _>>()?;
                batches.zip(self.epoch.committee().owner(envelope.from)).map(|(batches, peer)| {
                    self.streams.skip_to(Ends { seat: *seat, peer }, *number);
                    self.engine.deliver(time, self.ids_of(*seat), envelope, batches);
                })
            }
            Event::Advance => {
                self.engine.advance(time);
                Some(())
            }
        })
    }
}
