//! One validator with its disk, and all that it has reported.

use std::time::Duration;

use certify::{Relaunch, Ruling, Sequence};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{
    EpochStart, Error, Finalized, Genesis, Options, Packet, Registry, Segment, Table, Unsynced,
    Validator, Warning,
};
use log_core::{Batch, Entry};

use super::{Toy, audit::Audit, disk::Disk};

pub struct Process {
    pub options: Options,
    pub registry: Registry,
    pub disk: Disk,
    pub accepted: Vec<Batch>,
    /// Each with the time of entering.
    pub entered: Vec<(Duration, EpochStart)>,
    pub warnings: Vec<Warning>,
    validator: Option<Validator<Ledger>>,
    /// Its own clock starts from zero at each opening, except in EAAC mode, which needs true time.
    opened: Duration,
}

impl Process {
    pub(super) fn new(options: Options) -> Self {
        let registry = Registry::new().with::<Toy>();
        let (disk, accepted, entered, warnings, validator, opened) = Default::default();
        Self { options, registry, disk, accepted, entered, warnings, validator, opened }
    }

    pub(super) fn open(&mut self, genesis: &Genesis<Ledger>, now: Duration) {
        let options = self.options.clone();
        self.opened = if genesis.params.eaac.is_some() { Duration::ZERO } else { now };
        let opened =
            Validator::open(genesis, &self.registry, options, &mut self.disk, now - self.opened);
        self.validator = Some(opened.expect("the store opens"));
    }

    pub fn stop(&mut self) {
        self.validator = None;
    }

    /// Stops it, and loses all but the signer's record.
    pub fn lose_data(&mut self) {
        self.stop();
        let signer = self.disk.table(Table::Signer);
        self.disk = Disk::default();
        self.disk.restore(Table::Signer, &signer);
    }

    pub fn is_up(&self) -> bool {
        self.validator.is_some()
    }

    #[track_caller]
    pub fn validator(&self) -> &Validator<Ledger> {
        self.validator.as_ref().expect("the process is up")
    }

    #[track_caller]
    pub fn validator_mut(&mut self) -> &mut Validator<Ledger> {
        self.validator.as_mut().expect("the process is up")
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        Some(self.validator.as_ref()?.deadline().saturating_add(self.opened))
    }

    /// Returns what to send. A failure of the disk stops the process, and any other error the test.
    pub(super) fn step(
        &mut self,
        now: Duration,
        packets: Vec<Packet>,
        audit: &mut Audit,
    ) -> Vec<Packet> {
        let Some(validator) = &mut self.validator else { return Vec::new() };
        let mut sequence = validator.sequence();
        let unsynced = validator.step(now - self.opened, packets, &mut self.disk);
        let output = match unsynced.and_then(Unsynced::sync) {
            Ok(output) => output,
            Err(Error::Store(_)) => {
                self.stop();
                return Vec::new();
            }
            Err(error) => panic!("a process stopped: {error}"),
        };
        sequence = output.recovered.map_or(sequence, |recovery| recovery.sequence);
        for finalized in &output.finalized {
            sequence = sequence.next();
            assert_eq!(finalized.segment.sequence(), sequence, "the output has a gap");
            let relaunch = self.validator().relaunches().iter().rfind(|it| it.sequence < sequence);
            audit.finalized((relaunch.map(Relaunch::id), self.recoveries().len()), finalized);
        }
        self.accepted.extend(output.accepted);
        self.entered.extend(output.entered.into_iter().map(|start| (now, start)));
        self.warnings.extend(output.warnings);
        output.packets
    }

    pub fn epoch(&self) -> u64 {
        self.validator().epoch().number().0
    }

    pub fn sequence(&self) -> u64 {
        self.validator().sequence().0
    }

    pub fn recoveries(&self) -> Vec<Ruling> {
        self.validator().recoveries(&self.disk).unwrap()
    }

    pub fn is_validating(&self) -> bool {
        self.entered.last().is_some_and(|(_, start)| start.validating)
    }

    /// The certified log, as read back from the disk.
    pub fn log(&self) -> Vec<Segment> {
        let read = |number| self.validator().finalized(Sequence(number), &self.disk).unwrap();
        (1..).map_while(read).map(|Finalized { segment, .. }| segment).collect()
    }

    /// The epoch of each appearance of `transaction` in the log.
    pub fn epochs_of(&self, transaction: impl AsRef<[u8]>) -> Vec<u64> {
        let wanted = Entry::client(transaction.as_ref()).id();
        let mut epochs = Vec::new();
        for segment in self.log() {
            let epoch = segment.certificate.checkpoint().epoch.0;
            epochs.extend(segment.ids().filter(|id| *id == wanted).map(|_| epoch));
        }
        epochs
    }

    pub fn count(&self, transaction: impl AsRef<[u8]>) -> usize {
        self.epochs_of(transaction).len()
    }
}
