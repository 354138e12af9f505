//! A forked epoch, in which the adversary has seven of nine members and all that the other two have signed.

use std::{collections::BTreeMap, sync::LazyLock};

use certify::{
    Checkpoint, Epoch, EpochCommittee, Fork, MemberKeys, Members, Round, SecretKey, Sequence,
    Signature, Succession, ValidatorId, Verdict,
};
use log_core::{Digest, Entry, Tree};
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

use crate::forger::{Forger, blank_certificate};

/// The first two are correct, and each has signed one branch. A quorum is 8 of 11.
const STAKES: [u128; 9] = [2, 2, 1, 1, 1, 1, 1, 1, 1];
/// For each branch, the bitmap of its correct member and six others.
pub const SIGNERS: [[u8; 2]; 2] = [[0b1111_1101, 0], [0b1111_1010, 1]];
/// The length of each branch at each of its checkpoints. They share two entries, and the last closes the epoch.
const LENGTHS: [[u64; 6]; 2] = [[0, 2, 3, 3, 7, 9], [0, 2, 3, 5, 6, 12]];

pub static WORLD: LazyLock<World> = LazyLock::new(World::new);

pub struct Branch {
    pub tree: Tree,
    pub checkpoints: Vec<Checkpoint>,
}

pub struct World {
    pub epoch: EpochCommittee,
    /// The same members with the same keys: on another chain, and in the next epoch.
    pub elsewhere: [EpochCommittee; 2],
    pub succession: Succession,
    pub branches: [Branch; 2],
    /// The one verdict that the correct members have assented to.
    pub verdict: Verdict,
    keys: Vec<SecretKey>,
    signed: BTreeMap<(MemberIndex, Vec<u8>), Signature>,
}

pub fn is_correct(member: MemberIndex) -> bool {
    member.index() < LENGTHS.len()
}

impl World {
    fn new() -> Self {
        let ids = (0..STAKES.len() as u8).map(|member| [0x40 + member; 32]);
        let keys: Vec<_> = ids.clone().map(SecretKey::from_seed).collect();
        let stakes = Distribution::new(ids.map(ValidatorId).zip(STAKES.map(Stake)));
        let committee = map_stake(&stakes.expect("ids differ"), &Rules::new(Mapping::Weighted));
        let mut public = keys.iter().map(|key| MemberKeys::new(key.public()));
        let members = Members::new(committee.expect("there is stake"), |_| public.next());
        let members = members.expect("each has a key");
        let first =
            |chain| EpochCommittee::first(&Digest([chain; 32]), members.clone(), Round::Confirm);
        let (epoch, digest) = (first(1), Digest([0x55; 32]));
        let succession = Succession { members: members.clone(), protocol: digest, state: digest };
        let branches = [0, 1].map(|side| Branch::new(side, &succession));
        let next =
            epoch.next_unverified(&branches[0].checkpoints[5], &succession).expect("it closes");
        let [a, b] = [0, 1].map(|side| {
            blank_certificate(&branches[side].checkpoints[2], Round::Confirm, &SIGNERS[side])
        });
        let (proofs, restart) = (vec![Fork::new(a, b)], Some(succession.clone()));
        let verdict = Verdict { epoch: Epoch(1), proofs, restart };

        let mut signed = BTreeMap::new();
        for (branch, member) in branches.iter().zip((0..).map(MemberIndex)) {
            let votes = branch.checkpoints.iter().flat_map(|checkpoint| {
                [Round::Vote, Round::Confirm].map(|it| checkpoint.signed_bytes(it, &epoch))
            });
            for message in votes.chain([Verdict::signed_bytes(&verdict.digest(), &epoch)]) {
                signed.insert((member, message.clone()), keys[member.index()].sign(&message));
            }
        }
        Self { epoch, elsewhere: [first(2), next], succession, branches, verdict, keys, signed }
    }
}

impl Branch {
    fn new(side: usize, succession: &Succession) -> Self {
        let mut tree = Tree::new();
        for position in 0..LENGTHS[side][5] as u8 {
            tree.push(Entry::client(&[position, if position < 2 { 0 } else { side as u8 }]).id());
        }
        let checkpoint = |(len, sequence)| Checkpoint {
            epoch: Epoch(1),
            sequence: Sequence(sequence),
            head: tree.head_at(len).expect("the branch is that long"),
            closing: (len == tree.len()).then(|| succession.digest()),
        };
        let checkpoints = LENGTHS[side].into_iter().zip(1..).map(checkpoint).collect();
        Self { tree, checkpoints }
    }
}

impl Forger for World {
    fn epoch(&self, _: Epoch) -> Option<&EpochCommittee> {
        Some(&self.epoch)
    }

    fn obtain(&self, _: &EpochCommittee, signer: MemberIndex, message: &[u8]) -> Option<Signature> {
        match is_correct(signer) {
            true => self.signed.get(&(signer, message.to_vec())).copied(),
            false => Some(self.keys.get(signer.index())?.sign(message)),
        }
    }
}
