use stake::{Distribution, Mapping, Rules, Stake, map_stake};

use super::*;

const DELTA: Duration = Duration::from_secs(1);
const MEMBERS: [u8; 4] = [1, 2, 3, 4];
const BOOTSTRAP: [u8; 2] = [11, 12];
const GUEST: u8 = 21;

fn id(number: u8) -> ValidatorId {
    ValidatorId([number; 32])
}

/// A newcomer whose snapshot is of checkpoint 10, and what its peers have claimed.
struct Scene {
    newcomer: Newcomer,
    now: Duration,
    sequence: u64,
    claims: BTreeMap<ValidatorId, Sequence>,
}

impl Scene {
    fn new() -> Self {
        let newcomer = Newcomer::new(BOOTSTRAP.map(id).into(), DELTA, Duration::ZERO);
        let mut scene =
            Self { newcomer, now: Duration::ZERO, sequence: 10, claims: BTreeMap::new() };
        assert_eq!(scene.step(&[]), Progress::Joining);
        scene
    }

    fn step(&mut self, warnings: &[Warning]) -> Progress {
        let stakes = Distribution::new(MEMBERS.map(|member| (id(member), Stake(1)))).unwrap();
        self.newcomer.observe(&Observation {
            now: self.now,
            sequence: Sequence(self.sequence),
            committee: &map_stake(&stakes, &Rules::new(Mapping::Weighted)).unwrap(),
            claimed_by: &|peer| self.claims.get(peer).copied(),
            warnings,
        })
    }

    fn claim(&mut self, peer: u8, sequence: u64) -> Progress {
        self.claims.insert(id(peer), Sequence(sequence));
        self.step(&[])
    }

    fn refuse(&mut self, peer: u8) -> Progress {
        self.claim(peer, 100);
        self.step(&[Warning::Pruned { peer: id(peer), first: Sequence(50) }])
    }

    fn wait(&mut self) -> Progress {
        self.now += DELTA * PATIENCE;
        self.step(&[])
    }
}

#[test]
fn it_has_caught_up_once_it_is_where_more_than_f_were_when_first_heard() {
    let mut scene = Scene::new();
    assert_eq!([scene.claim(1, 10), scene.claim(2, 20)], [Progress::Joining, Progress::Joining]);
    scene.sequence = 20;
    assert_eq!(scene.claim(2, 30), Progress::CaughtUp);
}

#[test]
fn more_than_f_that_have_pruned_strand_it_at_once() {
    let mut scene = Scene::new();
    assert_eq!(scene.refuse(1), Progress::Joining);
    assert_eq!(scene.refuse(2), Progress::Stranded(vec![id(1), id(2)]));
}

#[test]
fn a_guest_neither_strands_it_nor_vouches_for_it() {
    let mut scene = Scene::new();
    scene.claim(GUEST + 1, 0);
    scene.refuse(GUEST);
    assert_eq!(scene.wait(), Progress::Joining);
}

#[test]
fn one_known_peer_strands_it_only_if_nobody_serves_the_log() {
    let mut scene = Scene::new();
    scene.refuse(BOOTSTRAP[0]);
    scene.sequence += 1;
    assert_eq!(scene.wait(), Progress::Joining);
    assert_eq!(scene.wait(), Progress::Stranded(vec![id(BOOTSTRAP[0])]));
}

#[test]
fn a_refusal_is_forgotten_once_the_log_reaches_what_that_peer_keeps() {
    let mut scene = Scene::new();
    scene.refuse(1);
    scene.sequence = 49;
    assert_eq!([scene.wait(), scene.wait()], [Progress::Joining, Progress::Joining]);
}

#[test]
fn with_no_link_to_the_members_it_takes_most_bootstrap_nodes_to_vouch_for_it() {
    let mut scene = Scene::new();
    scene.claim(BOOTSTRAP[0], 10);
    assert_eq!(scene.wait(), Progress::Joining);
    assert_eq!(scene.claim(BOOTSTRAP[1], 10), Progress::CaughtUp);
}
