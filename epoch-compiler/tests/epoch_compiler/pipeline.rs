//! The pipeline: what may leave before its sync, what must not, and who checks each transaction.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::{ops::RangeInclusive, time::Duration};

use certify::Sequence;
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{
    BackgroundStore, Check, Error, Genesis, Inbound, Key, MemoryStore, Options, Packet, Pipeline,
    Records, Refusal, Registry, Released, StakeFunction, Store, StoreError, Validator,
};
use log_core::{Batch, Entry, Kind, Position};

use crate::checks::{CHECKS, counting};
use crate::rig::*;

enum Job {
    Sync(MemoryStore),
    Call(Box<dyn FnOnce() + Send>),
}

/// A store whose syncs finish when the test says so.
#[derive(Default)]
struct SlowDisk {
    current: MemoryStore,
    durable: MemoryStore,
    jobs: VecDeque<Job>,
    is_broken: bool,
    /// The syncs that have been started, each with whether it was a full one.
    started: Vec<bool>,
}

impl SlowDisk {
    /// Finishes the oldest sync, and makes the calls that waited only for it. Returns whether there was one.
    fn finish_one(&mut self) -> bool {
        let Some(Job::Sync(synced)) = self.jobs.pop_front() else { return false };
        self.durable = synced;
        while let Some(job) = self.jobs.pop_front() {
            let Job::Call(call) = job else {
                self.jobs.push_front(job);
                break;
            };
            call();
        }
        true
    }

    fn after_power_cut(self) -> Self {
        Self { current: self.durable.clone(), durable: self.durable, ..Self::default() }
    }
}

impl Records for SlowDisk {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        self.current.get(key)
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        self.current.keys(range)
    }
}

impl Store for SlowDisk {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.current.put(key, value)
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        self.current.remove(range)
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.start_sync()?;
        while self.finish_one() {}
        Ok(())
    }
}

impl BackgroundStore for SlowDisk {
    fn start_sync(&mut self) -> Result<(), StoreError> {
        if self.is_broken {
            return Err(StoreError::other("the disk is full"));
        }
        self.jobs.push_back(Job::Sync(self.current.clone()));
        self.started.push(true);
        Ok(())
    }

    fn start_journal_sync(&mut self) -> Result<(), StoreError> {
        self.start_sync().inspect(|()| *self.started.last_mut().unwrap() = false)
    }

    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> Result<(), StoreError> {
        if self.jobs.is_empty() {
            then()
        } else {
            self.jobs.push_back(Job::Call(then))
        }
        Ok(())
    }
}

/// One process under a pipeline, with all that has left it.
struct Driven<S> {
    pipeline: Pipeline<S>,
    disk: SlowDisk,
    early: Vec<Packet>,
    checks: Vec<Check>,
    released: (mpsc::Sender<Released>, mpsc::Receiver<Released>),
}

impl<S: StakeFunction> Driven<S> {
    fn open(genesis: &Genesis<S>, options: Options, mut disk: SlowDisk) -> Self {
        let registry = Registry::new().with::<Toy>();
        let validator = Validator::open(genesis, &registry, options, &mut disk, Duration::ZERO);
        let (pipeline, released) = (Pipeline::new(validator.unwrap()), mpsc::channel());
        Self { pipeline, disk, early: Vec::new(), checks: Vec::new(), released }
    }

    fn submit(&mut self, transactions: &[&str]) {
        self.pipeline.submit(self.pipeline.ingress().check(transactions.to_vec()));
    }

    fn step(&mut self, now: Duration, packets: Vec<Packet>) -> Result<(), Error> {
        let packets = packets.into_iter().map(Inbound::decode);
        let mut step = self.pipeline.step(now, packets, &mut self.disk)?;
        self.early.extend(step.early.drain(..).map(Packet::from));
        self.checks.append(&mut step.checks);
        let sender = self.released.0.clone();
        step.release(move |released| sender.send(released).unwrap())
    }

    fn take_released(&mut self) -> Vec<Released> {
        self.released.1.try_iter().collect()
    }
}

/// Member 0, which is the sequencer and holds a quorum alone, so each of its steps finalizes what it has been given.
fn dominant() -> (Genesis<Ledger>, Driven<Ledger>) {
    let genesis = endless(genesis(&[10, 1]));
    let driven = Driven::open(&genesis, options(&[0]), SlowDisk::default());
    (genesis, driven)
}

fn frames(packets: &[Packet]) -> impl Iterator<Item = Frame> {
    packets.iter().flat_map(|packet| packet.read().unwrap().1)
}

#[test]
fn steps_go_on_while_the_disk_is_busy_and_each_is_released_by_its_own_sync() {
    let (_, mut node) = dominant();
    for transaction in ["one", "two", "three"] {
        node.submit(&[transaction]);
        node.step(Duration::ZERO, Vec::new()).unwrap();
    }
    assert_eq!(node.pipeline.validator().head().len, 3);
    assert!(node.take_released().is_empty());
    for (transaction, position) in ["one", "two", "three"].into_iter().zip(0..) {
        assert!(node.disk.finish_one());
        let [Released { outcomes, output, .. }] = &node.take_released()[..] else { panic!() };
        assert_eq!(*outcomes, [Ok(Entry::client(transaction.as_bytes()).id())]);
        assert_eq!((output.accepted.len(), output.finalized[0].start), (1, Position(position)));
    }
}

#[test]
fn the_word_that_a_transaction_is_final_already_waits_for_the_disk_too() {
    let (_, mut node) = dominant();
    for _ in 0..2 {
        node.submit(&["one"]);
        assert_eq!(node.pipeline.deadline(), Duration::ZERO);
        node.step(Duration::ZERO, Vec::new()).unwrap();
    }
    assert!(node.take_released().is_empty());
    node.disk.finish_one();
    assert_eq!(node.take_released()[1].outcomes, [Err(Refusal::Final(Position(0)))]);
}

#[test]
fn only_clients_batches_leave_early_and_their_header_tells_of_nothing_that_is_not_durable() {
    let genesis = genesis(&[10, 1]);
    let mut node = Driven::open(&genesis, options(&[0]), SlowDisk::default());
    // The last step issues a FINISH, which is a batch with this member's signature.
    for (now, transaction) in [(Duration::ZERO, "one"), (DELTA, "two"), (2 * EPOCH, "three")] {
        node.submit(&[transaction]);
        node.step(now, Vec::new()).unwrap();
        if transaction == "two" {
            node.disk.finish_one();
        }
    }
    assert!(
        frames(&node.early).all(|it| matches!(it, Frame::Batch(it) if it.kind() == Kind::Client))
    );
    let claims = node.early.iter().map(|packet| packet.read().unwrap().0.sequence);
    assert_eq!(claims.collect::<Vec<_>>(), [0, 0, 1].map(Sequence));
    node.disk.sync().unwrap();
    let held: Vec<_> = node.take_released().into_iter().flat_map(|it| it.output.packets).collect();
    assert!(frames(&held).any(|it| matches!(it, Frame::Batch(it) if it.kind() == Kind::System)));
}

#[test]
fn a_power_cut_with_syncs_outstanding_loses_only_what_was_not_released() {
    let transactions = ["one", "two", "three"];
    for finished in 0..=transactions.len() {
        let (genesis, mut node) = dominant();
        for transaction in transactions {
            node.submit(&[transaction]);
            node.step(Duration::ZERO, Vec::new()).unwrap();
        }
        (0..finished).for_each(|_| assert!(node.disk.finish_one()));
        assert_eq!(node.take_released().len(), finished);

        let mut node = Driven::open(&genesis, options(&[0]), node.disk.after_power_cut());
        node.submit(&transactions);
        node.step(Duration::ZERO, Vec::new()).unwrap();
        node.disk.sync().unwrap();
        let Released { outcomes, output, .. } = node.take_released().remove(0);
        let kept = outcomes.iter().take_while(|it| matches!(it, Err(Refusal::Final(_))));
        assert_eq!((kept.count(), output.warnings), (finished, vec![]));
        assert_eq!(node.pipeline.validator().head().len, 3);
    }
}

#[test]
fn an_epochs_first_message_and_each_vote_wait_for_a_full_sync_and_so_does_the_next_tick() {
    let genesis = endless(genesis(&[1, 1]));
    let header = Header::new(&genesis.id().unwrap(), Sequence(0));
    let mut node = Driven::open(&genesis, options(&[0]), SlowDisk::default());
    let mut step = |now, transaction: Option<&str>, arrivals: &[Frame]| {
        node.submit(transaction.as_slice());
        node.disk.started.clear();
        node.step(now, vec![Packet { from: id(1), to: id(0), bytes: header.with(arrivals) }])
            .unwrap();
        while node.disk.finish_one() {}
        let sent: Vec<_> =
            node.take_released().into_iter().flat_map(|it| it.output.packets).collect();
        (node.disk.started.clone(), frames(&sent).any(|frame| matches!(frame, Frame::Vote(_))))
    };
    assert_eq!(step(Duration::ZERO, None, &[]), (vec![true], false));
    assert_eq!(step(Duration::ZERO, Some("one"), &[]), (vec![false], false));
    assert_eq!(step(Duration::ZERO, None, &[seen(1, 1)]), (vec![true], true));
    assert_eq!(step(Duration::ZERO, Some("two"), &[]), (vec![false], false));
    assert_eq!(step(DELTA, None, &[]), (vec![true], false));
    assert_eq!(step(2 * DELTA, None, &[]), (vec![], false));
}

#[test]
fn a_step_that_is_not_released_or_whose_sync_fails_stops_the_pipeline() {
    let (_, mut node) = dominant();
    drop(node.pipeline.step(Duration::ZERO, [], &mut node.disk).unwrap());
    assert!(matches!(node.step(DELTA, Vec::new()), Err(Error::Stopped)));

    let (_, mut node) = dominant();
    node.disk.is_broken = true;
    assert!(matches!(node.step(Duration::ZERO, Vec::new()), Err(Error::Store(_))));
    node.disk.is_broken = false;
    assert!(matches!(node.step(DELTA, Vec::new()), Err(Error::Stopped)));
    assert!(node.take_released().is_empty());
}

#[test]
fn a_peers_batch_is_checked_once_whether_its_check_runs_early_late_or_never() {
    let genesis = counting(endless(genesis(&[1, 10])));
    let header = Header::new(&genesis.id().unwrap(), Sequence(0));
    let from_sequencer =
        |frames: &[Frame]| vec![Packet { from: id(0), to: id(1), bytes: header.with(frames) }];
    let batch = Batch::of_transactions(0, ["one", "bad", "two"]).unwrap();
    for runs_after in [Some(0), Some(1), None] {
        CHECKS.set(0);
        let mut node = Driven::open(&genesis, options(&[1]), SlowDisk::default());
        let arrivals =
            [vec![Frame::Batch(batch.clone())], order(1, 1, std::slice::from_ref(&batch))];
        for (frames, step) in arrivals.iter().zip(0..) {
            node.step(Duration::ZERO, from_sequencer(frames)).unwrap();
            assert_eq!(CHECKS.get(), 3 * step);
            if runs_after == Some(step) {
                assert_eq!(node.checks.len(), 1);
                node.checks.remove(0).run();
                assert_eq!(CHECKS.get(), 3);
            }
        }
        assert_eq!((node.pipeline.validator().head().len, CHECKS.get()), (2, 3));
    }
}

#[test]
fn a_clients_transaction_is_checked_once_and_only_by_the_ingress() {
    let genesis = counting(endless(genesis(&[1])));
    let mut node = Driven::open(&genesis, options(&[0]), SlowDisk::default());
    CHECKS.set(0);
    let checked = node.pipeline.ingress().check(vec!["one", "bad", "two"]);
    assert_eq!((checked.invalid(), CHECKS.get()), (1, 3));
    node.pipeline.submit(checked);
    node.step(Duration::ZERO, Vec::new()).unwrap();
    assert_eq!((node.pipeline.validator().head().len, CHECKS.get(), node.checks.len()), (2, 3, 0));
}

#[test]
fn transactions_that_were_checked_for_another_chain_are_checked_again() {
    let (genesis, mut node) = dominant();
    let other = another_chain(&genesis);
    let ingress = Driven::open(&other, options(&[0]), SlowDisk::default()).pipeline.ingress();
    let checked = ingress.check(vec![signed(&other.id().unwrap(), 0, 0, &[transfer(1, 1)])]);
    assert_eq!(checked.invalid(), 0);
    node.pipeline.submit(checked);
    node.step(Duration::ZERO, Vec::new()).unwrap();
    node.disk.sync().unwrap();
    assert!(matches!(node.take_released()[0].outcomes[..], [Err(Refusal::Invalid(_))]));
}

#[test]
fn while_the_pool_is_full_the_ingress_checks_nothing() {
    let (genesis, mut small) = (counting(endless(genesis(&[1, 1]))), options(&[1]));
    small.limits.pool = 1;
    let mut node = Driven::open(&genesis, small, SlowDisk::default());
    CHECKS.set(0);
    for transaction in ["one", "two"] {
        node.submit(&[transaction]);
        node.step(Duration::ZERO, Vec::new()).unwrap();
    }
    node.disk.sync().unwrap();
    assert_eq!(
        (&node.take_released()[1].outcomes[..], CHECKS.get()),
        (&[Err(Refusal::Full)][..], 1)
    );
}

#[test]
fn no_transaction_overtakes_one_that_was_refused_while_the_pool_was_full() {
    let (genesis, mut small) = (endless(genesis(&[1])), options(&[0]));
    small.limits.pool = 1;
    let mut node = Driven::open(&genesis, small, SlowDisk::default());
    node.submit(&["fills the pool"]);
    // Another thread checks one request in two parts, and a step makes room between them.
    let first_part = node.pipeline.ingress().check(vec!["one"]);
    node.step(Duration::ZERO, Vec::new()).unwrap();
    let second_part = node.pipeline.ingress().check(vec!["two"]);
    assert_eq!([first_part, second_part].map(|part| node.pipeline.submit(part)), [0, 0]);

    node.step(Duration::ZERO, Vec::new()).unwrap();
    assert_eq!(node.pipeline.submit(node.pipeline.ingress().check(vec!["one"])), 1);
}
