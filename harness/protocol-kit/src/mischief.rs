//! What faulty ids do to a protocol alone. They run it correctly, and tamper only with who hears what.

use quit_enhance::{PermissionedId, Roster};
use rand::{RngExt, seq::SliceRandom};

use crate::internal::random::{self, Rng};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mischief {
    None,
    Silent,
    /// Each runs twice, and each copy talks to half of the ids.
    Twins,
    /// Each leaves out messages to some ids.
    Withhold,
    /// Each talks to ever fewer ids, and then to none: see [`Desertion`].
    Desert,
    /// Each also sends what it hears from correct ids, as its own.
    Echo,
}

impl Mischief {
    pub fn pick(rng: &mut Rng) -> Self {
        use Mischief::*;
        random::pick(rng, [None, Silent, Twins, Twins, Twins, Withhold, Desert, Desert, Echo])
    }
}

/// Who hears a deserter. It tells all, then just enough ids to make a quorum, then fewer, then nobody.
/// So a few ids are left with a certificate that the rest can get only from them.
#[derive(Clone, Default)]
pub(super) struct Desertion {
    /// The correct ids, those that hear the most first.
    favourites: Vec<PermissionedId>,
    /// For each stage, its number of messages and of favourites.
    stages: [(u32, usize); 3],
}

impl Desertion {
    /// One that begins with the first message, or after some number of them.
    pub fn pick(roster: &Roster, faulty: &[bool], at_once: bool, rng: &mut Rng) -> Self {
        let mut favourites: Vec<_> = roster.ids().filter(|id| !faulty[id.index()]).collect();
        favourites.shuffle(rng);
        if rng.random_bool(0.75) {
            // What only a light id knows is the slowest to come out, since it seldom leads.
            favourites.sort_by_key(|id| roster.weight(*id));
        }
        let weight =
            |ids: &[PermissionedId]| ids.iter().map(|id| roster.weight(*id).0).sum::<u128>();
        let spare = roster.thresholds().total().0 - roster.thresholds().quorum().0;
        let all = favourites.len();
        let enough = (1..all).find(|count| weight(&favourites[*count..]) <= spare).unwrap_or(all);
        let few = if rng.random_bool(0.75) { 1 } else { rng.random_range(1..=enough) };
        let stages = [
            (if at_once { 0 } else { rng.random_range(1..=30) }, all),
            (random::pick(rng, [0, 1, 1, 1, 2, 3]), enough),
            (rng.random_range(1..=4), few),
        ];
        Self { favourites, stages }
    }

    /// Whether the correct id `to` gets the message that a deserter sends after `sent` others.
    pub fn reaches(&self, to: PermissionedId, mut sent: u32) -> bool {
        for (messages, hearers) in self.stages {
            match sent.checked_sub(messages) {
                Some(later) => sent = later,
                None => return self.favourites[..hearers].contains(&to),
            }
        }
        false
    }
}
