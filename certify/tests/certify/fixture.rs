//! A committee whose secret keys are known.

use certify::*;
use log_core::{Digest, Hasher, Head};
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

pub struct Fixture {
    pub epoch: EpochCommittee,
    /// In the order of the members.
    pub keys: Vec<SecretKey>,
}

impl Fixture {
    /// Epoch 1 of the chain `chain`, in which member `i` has `stakes[i]`.
    pub fn new(chain: u8, stakes: &[u128]) -> Self {
        let id =
            |index: usize| ValidatorId((index as u64).to_be_bytes().repeat(4).try_into().unwrap());
        let key = |index| SecretKey::from_seed(Hasher::new("key").number(index).finish().0);
        let keys: Vec<_> = (0..stakes.len() as u64).map(key).collect();
        let stakes = stakes.iter().enumerate().map(|(index, stake)| (id(index), Stake(*stake)));
        let committee =
            map_stake(&Distribution::new(stakes).unwrap(), &Rules::new(Mapping::Weighted));
        let mut public = keys.iter().map(|key| MemberKeys::new(key.public()));
        let members = Members::new(committee.unwrap(), |_| public.next()).unwrap();
        Self { epoch: EpochCommittee::first(&Digest([chain; 32]), members, Round::Vote), keys }
    }

    pub fn checkpoint(&self, sequence: u64) -> Checkpoint {
        let (epoch, head) = (self.epoch.number(), Head::empty());
        Checkpoint { epoch, sequence: Sequence(sequence), head, closing: None }
    }

    /// Everyone's vote.
    pub fn votes(&self, checkpoint: &Checkpoint) -> Vec<Vote> {
        self.keys.iter().map(|key| checkpoint.sign(Round::Vote, &self.epoch, key)).collect()
    }

    /// Collects `votes`, the `i`th from member `i`, until they make a certificate.
    pub fn collect(&self, checkpoint: &Checkpoint, votes: &[Vote]) -> Option<Certificate> {
        let mut collector = Collector::new(Round::Vote, &self.epoch, checkpoint.sequence);
        votes.iter().zip(0..).find_map(|(vote, member)| {
            collector.add(MemberIndex(member), *vote).ok()?;
            collector.certify(checkpoint)
        })
    }

    pub fn certify(&self, checkpoint: &Checkpoint) -> Certificate {
        self.collect(checkpoint, &self.votes(checkpoint)).unwrap()
    }
}
