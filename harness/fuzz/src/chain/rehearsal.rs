//! A run of four correct validators into a third epoch, recorded at one of them.
//!
//! A validator is deterministic, so the recorded steps bring a new one to any moment of the run. The second
//! epoch begins with a blackout, which makes the protocols time out and change leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::{ops::Range, time::Duration};

use certify::{Epoch, EpochCommittee, SecretKey, Sequence, SignatureCache};
use epoch_compiler::ledger::{Action, Ledger, Transaction};
use epoch_compiler::wire::Frame;
use epoch_compiler::{
    Error, Finalized, Genesis, Key, MemoryStore, Output, Packet, Records, Table, Validator,
};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::Stake;

use super::cast::{self, DELTA, GUEST, MEMBERS, SUBJECT};
use super::watch::{Occasion, statements};

/// Time moves in beats of Δ/2, and a packet takes one.
const BEAT: Duration = DELTA.checked_div(2).unwrap();
const BLACKOUT: Range<u32> = 230..340;
/// At which beat which member's client submits something.
const SUBMISSIONS: [(u32, usize); 8] =
    [(2, 1), (14, 0), (15, 2), (232, 0), (232, 1), (232, 2), (232, 3), (390, 1)];
const BEATS: u32 = 500;

static REHEARSALS: LazyLock<Vec<Rehearsal>> =
    LazyLock::new(|| cast::geneses().into_iter().map(Rehearsal::record).collect());

/// A moment of one of the runs. Any numbers name one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Scene {
    run: u8,
    moment: u16,
}

impl Scene {
    pub fn all() -> impl Iterator<Item = Self> {
        REHEARSALS.iter().zip(0..).flat_map(|(rehearsal, run)| {
            (0..rehearsal.steps.len() as u16).map(move |moment| Self { run, moment })
        })
    }

    pub fn rehearsal(self) -> &'static Rehearsal {
        &REHEARSALS[usize::from(self.run) % REHEARSALS.len()]
    }

    /// The number of the step that comes next.
    pub fn moment(self) -> usize {
        usize::from(self.moment) % self.rehearsal().steps.len()
    }

    pub fn step(self) -> &'static Step {
        &self.rehearsal().steps[self.moment()]
    }
}

/// One step of the subject, with its state before it.
pub struct Step {
    pub store: MemoryStore,
    pub epoch: Epoch,
    pub sequence: Sequence,
    /// Whether the subject has just been opened, as it is in each epoch to keep replays short.
    pub opened: bool,
    pub now: Duration,
    pub transaction: Option<Vec<u8>>,
    pub packets: Vec<Packet>,
}

pub struct Rehearsal {
    pub genesis: Genesis<Ledger>,
    pub steps: Vec<Step>,
    pub log: Vec<Finalized>,
    pub epochs: BTreeMap<Epoch, EpochCommittee>,
    /// What the subject said on each occasion, and in which step it first did.
    pub said: BTreeMap<Occasion, (usize, Frame)>,
    /// Every member's signing keys, by their public halves.
    pub keys: BTreeMap<[u8; 32], SecretKey>,
    checked: Arc<Checked>,
}

impl Rehearsal {
    pub fn open(
        &self,
        who: usize,
        store: &mut MemoryStore,
        now: Duration,
    ) -> Result<Validator<Ledger>, Error> {
        let mut options = cast::options(who);
        options.signature_cache = Some(self.checked.clone());
        Validator::open(&self.genesis, &cast::registry(), options, store, now)
    }

    pub fn finalized(&self, sequence: Sequence) -> Option<&Finalized> {
        self.log.get(usize::try_from(sequence.0.checked_sub(1)?).ok()?)
    }

    fn record(genesis: Genesis<Ledger>) -> Self {
        let (steps, log, epochs, said, keys, checked) = Default::default();
        let mut run = Self { genesis, steps, log, epochs, said, keys, checked };
        let mut stores = vec![MemoryStore::default(); MEMBERS];
        let open = |(who, store)| run.open(who, store, Duration::ZERO).expect("a new store opens");
        let mut validators: Vec<_> = stores.iter_mut().enumerate().map(open).collect();
        let (mut sent, mut opened) = (Vec::<Packet>::new(), true);
        for beat in 0..BEATS {
            let (now, mut arriving) = (BEAT * beat, std::mem::take(&mut sent));
            arriving.retain(|_| !BLACKOUT.contains(&beat));
            for (who, (validator, store)) in validators.iter_mut().zip(&mut stores).enumerate() {
                let mut packets: Vec<_> =
                    arriving.extract_if(.., |packet| packet.to == cast::id(who)).collect();
                let mut transaction = run.submission(beat, who);
                while !packets.is_empty() || transaction.is_some() || validator.deadline() <= now {
                    let step = Step {
                        store: store.clone(),
                        epoch: validator.epoch().number(),
                        sequence: validator.sequence(),
                        opened: who == SUBJECT && std::mem::take(&mut opened),
                        now,
                        transaction: transaction.take(),
                        packets: std::mem::take(&mut packets),
                    };
                    let mut output = step.take(validator, store).expect("nothing is amiss");
                    if who == SUBJECT {
                        if validator.epoch().number() > step.epoch {
                            *validator = run.open(who, store, now).expect("the store is intact");
                            opened = true;
                        }
                        run.note(step, &output);
                    }
                    sent.append(&mut output.packets);
                    run.learn_keys(who, store);
                }
            }
        }
        assert!(run.epochs.contains_key(&Epoch(3)), "the run does not reach a third epoch");
        assert!(validators.iter().all(|it| it.pending() == 0), "the run does not end at rest");
        run.checked.closed.store(true, Relaxed);
        run
    }

    /// The first is for the ledger, and the others are data.
    fn submission(&self, beat: u32, who: usize) -> Option<Vec<u8>> {
        let number = SUBMISSIONS.iter().position(|due| *due == (beat, who))?;
        let actions = vec![Action::Transfer { to: cast::id(who), amount: Stake(5) }];
        let chain = self.genesis.id().expect("the genesis encodes");
        Some(match number {
            0 => Transaction { nonce: 0, actions }.sign(&chain, cast::key(GUEST)),
            _ => format!("data {number}").into_bytes(),
        })
    }

    fn note(&mut self, step: Step, output: &Output) {
        for (occasion, frame) in statements(output) {
            self.said.entry(occasion).or_insert((self.steps.len(), frame));
        }
        let entered = output.entered.iter().map(|start| start.epoch.clone());
        self.epochs.extend(entered.map(|committee| (committee.number(), committee)));
        self.log.extend_from_slice(&output.finalized);
        self.steps.push(step);
    }

    fn learn_keys(&mut self, who: usize, store: &MemoryStore) {
        let stored = store.keys(Key::span(Table::Keys, 0..=u64::MAX)).expect("memory is readable");
        let seeds =
            stored.iter().filter_map(|key| store.get(key).ok()??[1..].first_chunk().copied());
        for seed in seeds.chain([*cast::key(who).seed()]) {
            if !self.keys.values().any(|known| *known.seed() == seed) {
                let key = SecretKey::from_seed(seed);
                self.keys.insert(*key.public().as_bytes(), key);
            }
        }
    }
}

impl Step {
    /// Makes a validator take this step, as it was recorded.
    pub fn take(
        &self,
        validator: &mut Validator<Ledger>,
        store: &mut MemoryStore,
    ) -> Result<Output, Error> {
        if let Some(transaction) = &self.transaction {
            validator.submit(transaction).expect("the pool has room");
        }
        validator.step(self.now, self.packets.iter().cloned(), store)?.sync()
    }
}

/// The signatures that the run found valid, which a replay need not check again. None is added later, so that
/// no input's path depends on the inputs before it.
#[derive(Default)]
struct Checked {
    valid: Mutex<BTreeSet<Digest>>,
    closed: AtomicBool,
}

impl SignatureCache for Checked {
    fn recall(&self, fingerprint: &Digest) -> bool {
        self.valid.lock().is_ok_and(|valid| valid.contains(fingerprint))
    }

    fn remember(&self, fingerprint: Digest) {
        if !self.closed.load(Relaxed)
            && let Ok(mut valid) = self.valid.lock()
        {
            valid.insert(fingerprint);
        }
    }
}
