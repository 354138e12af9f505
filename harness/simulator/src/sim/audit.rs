//! The checks that need what only a simulator has: the true time, GST, and sight of every packet.

use std::collections::BTreeMap;
use std::{sync::Arc, time::Duration};

use certify::{Checkpoint, Conflict, Epoch, Sequence, Verdict, Vote};
use epoch_compiler::wire::{Envelope, Frame, Notice};
use epoch_compiler::{Finalized, Output, Packet};
use log_core::{Batch, Digest, Log};
use protocol_kit::internal::ShortDuration;

use super::{Property, shared::SharedValues};
use crate::check::{Consistency, Observer};
use crate::{Claim, Failure, Traffic, world::World};

pub(crate) struct Audit<'a> {
    world: &'a World,
    properties: &'a [Arc<Property>],
    /// Whether epochs are long enough for the liveness bound to be promised.
    full_epochs: bool,
    log: Log,
    /// The batches on the disks, whose memory `log` shares.
    values: SharedValues,
    /// How often `log` has followed the main log back.
    went_back: usize,
    /// When each epoch first opened, and its ℓ + Δ.
    opened: Vec<Duration>,
    least_lengths: BTreeMap<Epoch, Duration>,
    /// When a correct process first ended a step in each epoch. A slow disk makes it output the closing later than that.
    first_steps: BTreeMap<Epoch, Duration>,
    /// When each process last woke.
    pub woke: Vec<Duration>,
    votes: BTreeMap<(usize, Epoch, Sequence), Checkpoint>,
    messages: BTreeMap<(usize, Epoch, u64), Envelope>,
    /// The digest of the verdict that each process has assented to, by the epoch that forked.
    assents: BTreeMap<(Epoch, usize), Digest>,
    pub traffic: Traffic,
}

impl<'a> Audit<'a> {
    pub fn new(
        world: &'a World,
        properties: &'a [Arc<Property>],
        values: SharedValues,
        observer: &mut Observer,
    ) -> Self {
        let full_epochs = world.genesis.params.epoch_length == epoch_compiler::EpochLength::Full
            && !world.may_go_back();
        let timed = [Claim::FinalInTime, Claim::EpochLength].into_iter().filter(|_| full_epochs);
        let named = properties.iter().map(|property| Claim::LogProperty(property.name.clone()));
        observer.checked.extend(timed.chain([Claim::NoDoubleSigning]).chain(named));
        Self {
            world,
            properties,
            full_epochs,
            log: Log::new(),
            values,
            went_back: 0,
            opened: vec![Duration::ZERO],
            least_lengths: BTreeMap::new(),
            first_steps: BTreeMap::new(),
            woke: vec![Duration::ZERO; world.actors.len()],
            votes: BTreeMap::new(),
            messages: BTreeMap::new(),
            assents: BTreeMap::new(),
            traffic: Traffic::default(),
        }
    }

    /// Notes that a correct process has ended a step in `epoch`.
    pub fn stepped_in(&mut self, epoch: Epoch, now: Duration) {
        self.first_steps.entry(epoch).or_insert(now);
    }

    /// Looks at a correct process's output, once the observer has.
    pub fn observe(
        &mut self,
        process: usize,
        (now, gst): (Duration, Duration),
        output: &Output,
        observer: &mut Observer,
    ) {
        for start in &output.entered {
            let least =
                start.pace.map(|pace| pace.liveness_bound.saturating_add(self.world.delta()));
            self.least_lengths.extend(least.map(|least| (start.epoch.number(), least)));
        }
        if let Some(recovery) = &output.recovered
            && let Err(failure) = self.check_assents(&recovery.ruling.verdict)
        {
            observer.fail(failure);
        }
        output
            .finalized
            .iter()
            .for_each(|finalized| self.finalize(process, (now, gst), finalized, observer));
        if let Err(failure) =
            output.packets.iter().try_for_each(|packet| self.inspect(process, packet))
        {
            observer.fail(failure);
        }
    }

    pub fn finalize(
        &mut self,
        process: usize,
        (now, gst): (Duration, Duration),
        finalized: &Finalized,
        observer: &mut Observer,
    ) {
        let checkpoint = finalized.segment.certificate.checkpoint();
        let oldest = observer.oldest.get(checkpoint.sequence.0 as usize - 1).copied().flatten();
        let waited =
            oldest.map(|submitted| now.saturating_sub(submitted.max(gst).max(self.woke[process])));
        if let Some(waited) = waited.filter(|waited| self.full_epochs && *waited > observer.bound())
        {
            let (name, sequence) = (&self.world.actors[process].name, checkpoint.sequence);
            let detail = format!(
                "one in checkpoint {sequence} took {} at {name}, over {}",
                ShortDuration(waited),
                ShortDuration(observer.bound())
            );
            observer.fail(Claim::FinalInTime.failed(detail));
        }
        if let Some(len) = observer.went_back_to[self.went_back..].last() {
            self.went_back = observer.went_back_to.len();
            self.log = self.log.prefix(*len).unwrap_or_default();
        }
        if finalized.start.0 != self.log.len()
            || observer.has_failed()
            || observer.consistency.is_astray(process)
        {
            return;
        }
        for batch in &finalized.segment.batches {
            // Decoding hashes the entries anew, so the log does not rest on the ids that a process worked out.
            let shared = Batch::decode(self.values.value(batch.encode()));
            self.log.push_batch(&shared.expect("a batch decodes from its own encoding"));
        }
        if checkpoint.completed() {
            let opened = self.opened[self.opened.len() - 1];
            let closed = self.first_steps.get(&checkpoint.epoch.next()).map_or(now, |at| *at);
            let lasted = closed.saturating_sub(opened);
            let least = self
                .least_lengths
                .get(&checkpoint.epoch)
                .filter(|_| self.full_epochs && opened >= gst);
            if let Some(least) = least.filter(|least| lasted < **least) {
                let detail = format!(
                    "epoch {} lasted {}, under {}",
                    checkpoint.epoch,
                    ShortDuration(lasted),
                    ShortDuration(*least)
                );
                observer.fail(Claim::EpochLength.failed(detail));
            }
            self.opened.push(closed);
            self.check_properties(observer);
        }
    }

    /// While Δ′ holds, the broadcast leaves every correct member with the same verdict. A majority can rule although it
    /// has not, so the ruling alone would hide that.
    fn check_assents(&self, verdict: &Verdict) -> Result<(), Failure> {
        let (epoch, digest) = (verdict.epoch, verdict.digest());
        let mut assents = self.assents.range((epoch, 0)..=(epoch, usize::MAX));
        match assents.find(|(_, assented)| **assented != digest) {
            Some(((_, process), _)) if !self.world.breaks_delta_prime => {
                let name = &self.world.actors[*process].name;
                let detail = format!("{name} assented to another verdict on epoch {epoch}");
                Err(Claim::Recovery.failed(detail))
            }
            _ => Ok(()),
        }
    }

    /// A correct process never sends a packet that is too large to be read, two votes at one checkpoint, or two
    /// messages under one number.
    fn inspect(&mut self, process: usize, packet: &Packet) -> Result<(), Failure> {
        let name = &self.world.actors[process].name;
        if packet.bytes.len() > Packet::MAX_SIZE {
            let size = packet.bytes.len();
            let detail = format!("{name} sent a packet of {size} bytes, which no peer accepts");
            return Err(Claim::Progress.failed(detail));
        }
        let mut frames = packet.read().into_iter().flat_map(|(_, frames)| frames).peekable();
        self.traffic.packets += 1;
        self.traffic.compiler_messages += u64::from(frames.peek().is_none());
        for frame in frames {
            let Frame::Message { epoch, number, envelope, .. } = frame else {
                self.traffic.compiler_messages += 1;
                if let Frame::Notice(Notice::Assent(epoch, _, verdict, _)) = frame {
                    self.assents.insert((epoch, process), verdict);
                }
                if let Frame::Vote(Vote { checkpoint, .. })
                | Frame::Confirm(Vote { checkpoint, .. }) = frame
                {
                    let first = self
                        .votes
                        .entry((process, checkpoint.epoch, checkpoint.sequence))
                        .or_insert(checkpoint);
                    if *first != checkpoint {
                        return Err(Claim::NoDoubleSigning
                            .failed(format!("{name} signed {first:?} and {checkpoint:?}")));
                    }
                }
                continue;
            };
            self.traffic.protocol_messages += 1;
            if *self.messages.entry((process, epoch, number)).or_insert_with(|| envelope.clone())
                != envelope
            {
                let detail = format!(
                    "{name} sent two different protocol messages as number {number} of epoch {epoch}"
                );
                return Err(Claim::NoDoubleSigning.failed(detail));
            }
        }
        Ok(())
    }

    pub fn finish(&self, observer: &mut Observer) {
        self.check_properties(observer);
        if let Err(failure) = self.check_votes(&observer.consistency) {
            observer.fail(failure);
        }
    }

    /// A process that signed something that is not in the log must not go on to sign a checkpoint of the log that
    /// conflicts with it.
    fn check_votes(&self, consistency: &Consistency) -> Result<(), Failure> {
        let mut strays: Vec<(&usize, &Checkpoint)> = Vec::new();
        for ((process, epoch, sequence), vote) in &self.votes {
            strays.retain(|(who, stray)| *who == process && stray.epoch == *epoch);
            let Some(certified) = consistency.checkpoint(*sequence) else { continue };
            if certified != vote {
                strays.push((process, vote));
            } else if let Some((_, stray)) =
                strays.iter().find(|(_, it)| conflicts(it, vote, &self.log))
            {
                let name = &self.world.actors[*process].name;
                return Err(
                    Claim::NoDoubleSigning.failed(format!("{name} signed {stray:?} and {vote:?}"))
                );
            }
        }
        Ok(())
    }

    fn check_properties(&self, observer: &mut Observer) {
        for property in self
            .properties
            .iter()
            .filter(|property| !(property.holds)(&self.world.chain, &self.log))
        {
            let detail = format!(
                "it is false of the log of {} entries, after {} epochs",
                self.log.len(),
                self.opened.len() - 1
            );
            observer.fail(Claim::LogProperty(property.name.clone()).failed(detail));
        }
    }
}

/// Whether signing both would convict the signer. `certified` is a later checkpoint of `log`. Two branches of the inner
/// protocol can order the same entries and only cut them differently, and then they do not conflict.
fn conflicts(stray: &Checkpoint, certified: &Checkpoint, log: &Log) -> bool {
    log.tree().head_at(stray.head.len) != Some(stray.head)
        || Conflict::between(stray, certified, None).is_some()
}

#[cfg(test)]
mod tests {
    use log_core::Entry;

    use super::*;

    #[test]
    fn a_stray_vote_conflicts_unless_it_is_only_another_cut_of_the_log() {
        let log = |text: &str| text.as_bytes().chunks(1).map(Entry::client).collect::<Log>();
        let at = |sequence, text| Checkpoint {
            epoch: Epoch(1),
            sequence: Sequence(sequence),
            head: log(text).head(),
            closing: None,
        };
        let conflicts = |stray| conflicts(&stray, &at(8, "abc"), &log("abcd"));
        assert!(!conflicts(at(7, "ab")) && !conflicts(at(7, "abc")));
        assert!(conflicts(at(7, "ax")) && conflicts(at(7, "abx")) && conflicts(at(7, "abcd")));
        assert!(conflicts(Checkpoint { closing: Some(Digest::default()), ..at(7, "ab") }));
    }
}
