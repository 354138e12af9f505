//! What a primary keeps of the view changes that it is sent, and what it makes of them.

use std::sync::{Arc, Weak};
use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use inner_pbft::message::*;
use inner_pbft::{Config, Pbft};
use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::testing::{batch, setup, sign};
use quit_enhance::{Digest, Effect, PermissionedId, Quit, Roster};

const WINDOW: u64 = 32;
/// The first four replicas are heavy, and any three of them are a quorum.
const HEAVY: u32 = 4;

/// The replica that is the primary of view 1, and the roster's other replicas as the test plays them.
struct Primary {
    replica: Quit<Pbft>,
    id: PermissionedId,
    roster: Arc<Roster>,
    /// The payload of every copy of a block that has been sent to it.
    copies: Vec<Weak<[u8]>>,
}

impl Primary {
    fn with_light_replicas(count: usize) -> Self {
        let weights = [vec![1 << 30; HEAVY as usize], vec![1; count]].concat();
        let roster = setup(PermissionedId(0), &weights).roster;
        let id = roster.leader(1);
        let mut replica = Quit::new(Arc::new(Config::default()), setup(id, &weights));
        replica.start(Duration::ZERO);
        Self { replica, id, roster, copies: Vec::new() }
    }

    /// The views in which it is the primary.
    fn views(&self) -> impl Iterator<Item = u64> + use<> {
        let (roster, id) = (self.roster.clone(), self.id);
        (1..).filter(move |view| roster.leader(*view) == id)
    }

    /// Returns the new view that the message makes it start, if any.
    fn deliver(&mut self, from: u32, mut message: Message) -> Option<NewView> {
        <Pbft as quit_enhance::Protocol>::visit_batches(&mut message, &mut |batch| {
            self.copies.push(Arc::downgrade(&batch.encode()));
        });
        self.replica.deliver(Duration::ZERO, PermissionedId(from), message, 0);
        self.replica.take_effects().into_iter().find_map(|effect| match effect {
            Effect::Send { message: Message::NewView(start), .. } => Some(*start),
            _ => None,
        })
    }

    fn deliver_change(&mut self, from: u32, change: ViewChange) -> Option<NewView> {
        self.deliver(from, Message::ViewChange(Box::new(change)))
    }

    fn copies_held(&self) -> u64 {
        self.copies.iter().filter(|copy| copy.strong_count() > 0).count() as u64
    }
}

/// The signatures of the heavy replicas but one. Which one depends on `sender`, so that senders' proofs differ.
fn quorum(sender: u32, topic: Topic, value: Digest) -> Quorum {
    let signers = (0..HEAVY).filter(|id| *id != sender % HEAVY).map(PermissionedId);
    let signed = signers.map(|id| (id, sign(id, &topic.statement(Some(value)))));
    Quorum([(Some(value), signed.collect())].into())
}

fn certified(sender: u32, phase: Phase, place: Place) -> Certified {
    let block = Block(vec![batch(place.view << 32 | place.sequence)]);
    Certified { place, quorum: quorum(sender, phase.topic(place), block.digest()), block }
}

fn view_change(
    sender: u32,
    view: u64,
    stable: u64,
    prepared: impl Iterator<Item = Place>,
) -> ViewChange {
    let log = Digest::default();
    let stable = match stable {
        0 => Stable::default(),
        sequence => Stable { sequence, log, quorum: quorum(sender, Stable::topic(sequence), log) },
    };
    let prepared = prepared.map(|place| certified(sender, Phase::Prepare, place)).collect();
    let history = History { stable, prepared };
    let signature = sign(PermissionedId(sender), &history.summary().statement(view));
    ViewChange { view, history, signature }
}

/// A view change with every block that view 0 prepared in the window after `stable`.
fn full_view_change(sender: u32, view: u64, stable: u64) -> ViewChange {
    let places = (stable + 1..=stable + WINDOW).map(|sequence| Place { view: 0, sequence });
    view_change(sender, view, stable, places)
}

#[test]
fn a_thousand_light_replicas_pin_one_window_of_blocks_between_them() {
    // They send the same blocks, or each sends those of another time, from the oldest on or from the newest.
    let stables: [fn(u64) -> u64; 3] = [|_| 0, |turn| turn * WINDOW, |turn| (999 - turn) * WINDOW];
    for stable in stables {
        let mut primary = Primary::with_light_replicas(1000);
        for (turn, view) in (0..1000).zip(primary.views()) {
            let sender = HEAVY + turn as u32;
            primary.deliver_change(sender, full_view_change(sender, view, stable(turn)));
            assert_eq!(primary.copies_held(), WINDOW);
        }
    }
}

#[test]
fn pinned_blocks_go_once_the_log_has_passed_them_or_their_view_is_left() {
    let pinned = || {
        let mut primary = Primary::with_light_replicas(1);
        primary.deliver_change(HEAVY, full_view_change(HEAVY, 1, 0));
        primary
    };
    let mut primary = pinned();
    let pinned_copies = primary.copies.clone();
    for sequence in 1..=2 * WINDOW {
        let decision = certified(0, Phase::Commit, Place { view: 0, sequence });
        primary.deliver(0, Message::Decision(decision));
        if sequence % WINDOW == 0 {
            primary.deliver(0, Message::Stable(full_view_change(0, 1, sequence).history.stable));
        }
    }
    assert!(pinned_copies.iter().all(|copy| copy.strong_count() == 0));

    let mut primary = pinned();
    (0..HEAVY).for_each(|sender| _ = primary.deliver(sender, Message::Leave(2)));
    assert_eq!(primary.copies_held(), 0);
}

/// The new view that version 1 of the protocol defines for these view changes.
fn new_view_of(view: u64, latest: &BTreeMap<u32, ViewChange>) -> NewView {
    let changes = || latest.iter().filter(|(_, change)| change.view == view);
    let histories = || changes().map(|(_, change)| &change.history);
    let stable = histories().map(|it| &it.stable).max_by_key(|it| it.sequence).unwrap().clone();
    let prepared = (stable.sequence + 1..=stable.sequence + WINDOW).filter_map(|sequence| {
        let all = histories().flat_map(|history| &history.prepared);
        all.filter(|it| it.place.sequence == sequence)
            .min_by_key(|it| Reverse(it.place.view))
            .cloned()
    });
    let history = History { prepared: prepared.collect(), stable };
    let summary =
        |(id, it): (&u32, &ViewChange)| (PermissionedId(*id), it.history.summary(), it.signature);
    NewView { view, summaries: changes().map(summary).collect(), history }
}

#[test]
fn the_new_view_is_the_same_as_if_every_view_change_were_kept_whole() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut primary = Primary::with_light_replicas(6);
        let views: Vec<_> = primary.views().skip(1).take(3).collect();
        // The log had come this far when the replicas left for the first of those views. It went on in a later view.
        let reached = rng.u64(1..100);
        let lowest_stable = reached.saturating_sub(WINDOW).next_multiple_of(16);
        let mut latest = BTreeMap::<u32, ViewChange>::new();
        let start = loop {
            let sender = rng.u32(0..HEAVY + 6);
            // The heavy replicas are correct. The light ones send any genuine history, and move on to later views.
            let (view, stable) = match sender {
                ..HEAVY => (views[0], lowest_stable + 16 * rng.u64(0..2)),
                _ => (views[rng.usize(0..3)], 16 * rng.u64(0..8)),
            };
            let end = if view == views[0] { reached } else { 200 };
            let stable = stable.min(end.max(lowest_stable) / 16 * 16);
            let places = (stable + 1..=end.min(stable + WINDOW)).filter_map(|sequence| {
                let first_view = if sequence > reached { views[0] } else { 0 };
                rng.bool().then(|| Place { view: rng.u64(first_view..view), sequence })
            });
            let places: Vec<_> = places.collect();
            let change = || view_change(sender, view, stable, places.iter().copied());
            if latest.get(&sender).is_none_or(|kept| kept.view < view) {
                latest.insert(sender, change());
            }
            if let Some(start) = primary.deliver_change(sender, change()) {
                break start;
            }
            assert!(latest.range(..HEAVY).count() < 3, "seed {seed}: a quorum starts the view");
        };
        assert_eq!(start, new_view_of(views[0], &latest), "seed {seed}");
    }
}
