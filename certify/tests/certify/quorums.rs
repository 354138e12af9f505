//! Quorums over a user's own ids and votes. Each test runs on every type of key.

use certify::quorum::*;
use certify::{CertificateError, PublicKey, SecretKey, Signature};
use serde::{Deserialize, Serialize};
use serde_json::json;
use stake::{Distribution, DistributionError, MapError, Mapping, Resilience, Rules, Stake};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Precommit {
    height: u8,
    block: u8,
    /// The signed bytes leave this out, which is a mistake that a user can make.
    note: u8,
}

impl Statement for Precommit {
    type Slot = u8;
    /// The voter's clock.
    type Detail = u8;

    fn slot(&self) -> u8 {
        self.height
    }

    fn signed_bytes(&self, time: &u8) -> Vec<u8> {
        vec![self.height, self.block, *time]
    }
}

pub const BLOCK: Precommit = Precommit { height: 1, block: 7, note: 0 };
const RIVAL: Precommit = Precommit { block: 8, ..BLOCK };

/// A type of key, with a pair for each id.
pub trait TestKey: Key {
    fn of(id: char) -> Self;
    fn sign(id: char, message: &[u8]) -> Self::Signature;
    /// Bytes that are no signature of anything.
    fn garbage() -> Self::Signature;
}

impl TestKey for PublicKey {
    fn of(id: char) -> Self {
        SecretKey::from_seed([id as u8; 32]).public()
    }

    fn sign(id: char, message: &[u8]) -> Signature {
        SecretKey::from_seed([id as u8; 32]).sign(message)
    }

    fn garbage() -> Signature {
        Signature([0xff; 64])
    }
}

/// The ids are `a`, `b` and so on.
fn voters<K: TestKey>(weights: &[u128]) -> Voters<char, K> {
    Voters::new(('a'..).zip(weights).map(|(id, weight)| (id, Weight(*weight), K::of(id)))).unwrap()
}

pub fn vote<K: TestKey>(id: char, statement: Precommit, detail: u8) -> Vote<Precommit, K> {
    Vote { signature: K::sign(id, &statement.signed_bytes(&detail)), statement, detail }
}

fn certificate<K: TestKey>(
    voters: &Voters<char, K>,
    votes: &[(char, u8)],
) -> Result<Certificate<Precommit, K>, CertificateError> {
    let votes = votes.iter().map(|(id, time)| (id, *time, vote::<K>(*id, BLOCK, *time).signature));
    Certificate::new(voters, BLOCK, votes)
}

fn signers<K: Key>(certificate: &Certificate<Precommit, K>, voters: &Voters<char, K>) -> String {
    assert_eq!(certificate.verify(voters), Ok(&BLOCK));
    certificate.signers(voters).map(|(id, _)| id).collect()
}

macro_rules! on_every_key {
    ($(fn $name:ident<K>() $body:block)*) => {$(
        #[test]
        fn $name() {
            fn run<K: TestKey>() $body
            run::<PublicKey>();
            #[cfg(feature = "bls")]
            run::<certify::bls::PublicKey>();
        }
    )*};
}

on_every_key! {
    fn a_quorum_is_over_two_thirds_of_the_weight_and_holds_the_heaviest_voters<K>() {
        let voters = voters::<K>(&[1, 1, 4, 2, 1]);
        let mut collector = Collector::new(&voters, 1);
        for id in ['a', 'b', 'c'] {
            collector.add_authenticated(&id, vote(id, BLOCK, id as u8)).unwrap();
        }
        collector.add(&'e', vote('e', RIVAL, 0)).unwrap();
        assert_eq!(collector.certify(&BLOCK), None);
        collector.add(&'d', vote('d', BLOCK, 0)).unwrap();
        let certificate = collector.certify(&BLOCK).unwrap();
        assert_eq!(signers(&certificate, &voters), "acd");
        assert!(certificate.signers(&voters).map(|(_, time)| *time).eq([b'a', b'c', 0]));
        assert_eq!(collector.certify(&RIVAL), None);
    }

    fn a_relayed_forgery_takes_nothing_from_the_voter<K>() {
        let voters = voters::<K>(&[1]);
        let mut collector = Collector::new(&voters, 1);
        for signature in [K::garbage(), vote::<K>('z', BLOCK, 0).signature] {
            assert_eq!(collector.add(&'a', Vote { signature, ..vote('a', BLOCK, 0) }), Err(VoteError::BadSignature));
        }
        collector.add(&'a', vote('a', BLOCK, 0)).unwrap();
        assert_eq!(collector.add(&'a', vote('z', RIVAL, 0)), Err(VoteError::BadSignature));
        assert_eq!(collector.add(&'a', vote('a', Precommit { note: 1, ..BLOCK }, 0)), Err(VoteError::Repeated));
        assert_eq!(signers(&collector.certify(&BLOCK).unwrap(), &voters), "a");
    }

    fn a_voter_that_sends_a_bad_signature_is_barred_and_replaced<K>() {
        for signature in [K::garbage(), vote::<K>('b', BLOCK, 1).signature] {
            let voters = voters::<K>(&[1; 4]);
            let mut collector = Collector::new(&voters, 1);
            collector.add_authenticated(&'b', Vote { signature, ..vote('b', BLOCK, 0) }).unwrap();
            for id in ['a', 'c', 'd'] {
                assert_eq!(collector.certify(&BLOCK), None);
                collector.add_authenticated(&id, vote(id, BLOCK, 0)).unwrap();
            }
            assert_eq!(signers(&collector.certify(&BLOCK).unwrap(), &voters), "acd");
            assert!(collector.barred().eq([&'b']));
            assert_eq!(collector.add(&'b', vote('b', BLOCK, 0)), Err(VoteError::Barred));
            let (mut next, later) = (collector.for_slot(2), Precommit { height: 2, ..BLOCK });
            let added = ['a', 'b'].map(|id| next.add(&id, vote(id, later.clone(), 0)));
            assert_eq!(added, [Ok(()), Err(VoteError::Barred)]);
        }
    }

    fn a_vote_counts_once_and_only_from_a_voter_in_the_slot<K>() {
        let mut collector = Collector::new(&voters::<K>(&[1, 1, 0]), 1);
        collector.add(&'a', vote('a', BLOCK, 0)).unwrap();
        for add in [Collector::add, Collector::add_authenticated] {
            assert_eq!(add(&mut collector, &'a', vote('a', BLOCK, 1)), Err(VoteError::Repeated));
            assert_eq!(add(&mut collector, &'c', vote('c', BLOCK, 0)), Err(VoteError::UnknownVoter));
            let later = vote('b', Precommit { height: 2, ..BLOCK }, 0);
            assert_eq!(add(&mut collector, &'b', later), Err(VoteError::WrongSlot));
        }
        assert_eq!(collector.certify(&BLOCK), None);
    }

    fn a_second_statement_in_a_slot_yields_a_proof_that_travels<K>() {
        let voters = voters::<K>(&[1, 3]);
        for add in [Collector::add, Collector::add_authenticated] {
            let mut collector = Collector::new(&voters, 1);
            add(&mut collector, &'b', vote('b', BLOCK, 0)).unwrap();
            let Err(VoteError::Guilty(proof)) = add(&mut collector, &'b', vote('b', RIVAL, 1)) else {
                panic!("the double vote was missed");
            };
            let sent: DoubleVote<Precommit, K> = postcard::from_bytes(&postcard::to_allocvec(&proof).unwrap()).unwrap();
            assert_eq!(sent.verify(&voters), Ok(&'b'));
            assert_eq!(sent.votes(), &[vote('b', BLOCK, 0), vote('b', RIVAL, 1)]);
            assert_eq!(sent.verify(&self::voters(&[1])), Err(DoubleVoteError::UnknownVoter));
            assert_eq!(collector.certify(&BLOCK), None);
        }
    }

    fn a_correct_voter_cannot_be_framed<K>() {
        let voters = voters::<K>(&[1, 1]);
        let accuse = |other| DoubleVote::new(&voters, &'a', [vote('a', BLOCK, 0), other]).map(drop);
        let noted = Precommit { note: 1, ..BLOCK };
        for (statement, time) in [(BLOCK, 1), (Precommit { height: 2, ..RIVAL }, 0), (noted.clone(), 0), (noted, 1)] {
            assert_eq!(accuse(vote('a', statement, time)), Err(DoubleVoteError::NoConflict));
        }
        assert_eq!(accuse(vote('b', RIVAL, 0)), Err(DoubleVoteError::BadSignature));
        assert_eq!(accuse(vote('a', RIVAL, 0)), Ok(()));
        let forged_first = DoubleVote::new(&voters, &'a', [vote('b', RIVAL, 0), vote('a', BLOCK, 0)]);
        assert_eq!(forged_first, Err(DoubleVoteError::BadSignature));
    }

    fn votes_from_elsewhere_make_a_certificate_only_if_all_are_valid_and_enough<K>() {
        let voters = voters::<K>(&[1; 4]);
        let whole = certificate(&voters, &[('d', 3), ('a', 1), ('c', 1), ('b', 2)]).unwrap();
        assert_eq!(signers(&whole, &voters), "abcd");
        let too_few = CertificateError::NoQuorum { signed: Weight(2), quorum: Weight(3) };
        assert_eq!(certificate(&voters, &[('a', 0), ('b', 0)]), Err(too_few));
        assert!(certificate(&voters, &[]).is_err());
        for last in ['a', 'z'] {
            let votes = [('a', 0), ('b', 0), ('c', 0), (last, 0)];
            assert_eq!(certificate(&voters, &votes), Err(CertificateError::Malformed));
        }
        for bad in [K::garbage(), vote::<K>('d', BLOCK, 1).signature] {
            let valid = ['a', 'b', 'c'].iter().map(|id| (id, 0, vote::<K>(*id, BLOCK, 0).signature));
            let made = Certificate::new(&voters, BLOCK, valid.chain([(&'d', 0, bad)]));
            assert_eq!(made, Err(CertificateError::BadSignature));
        }
    }

    fn a_certificate_that_was_changed_does_not_verify<K>() {
        let voters = voters::<K>(&[1; 4]);
        let genuine = certificate(&voters, &[('a', 5), ('b', 5), ('d', 6)]).unwrap();
        let text = serde_json::to_value(&genuine).unwrap();
        let with = |field: &str, value| {
            let mut changed = text.clone();
            changed[field] = value;
            serde_json::from_value::<Certificate<Precommit, K>>(changed)
        };
        // These three pin the format.
        for (field, value) in [("version", json!(1)), ("signers", json!("0b")), ("details", json!([[2, 5], [1, 6]]))] {
            assert_eq!(with(field, value).unwrap(), genuine);
        }
        assert!(with("version", json!(2)).unwrap_err().to_string().contains("version 2"));
        for (field, value, error) in [
            ("statement", json!(RIVAL), CertificateError::BadSignature),
            ("signers", json!("07"), CertificateError::BadSignature),
            ("signers", json!("0f"), CertificateError::Malformed),
            ("signers", json!("13"), CertificateError::Malformed),
            ("signers", json!("0b00"), CertificateError::Malformed),
            ("details", json!([[3, 5]]), CertificateError::BadSignature),
            ("details", json!([[2, 5]]), CertificateError::Malformed),
            ("details", json!([[2, 5], [0, 9], [1, 6]]), CertificateError::Malformed),
            ("details", json!([[1, 5], [1, 5], [1, 6]]), CertificateError::Malformed),
            ("details", json!([[u32::MAX, 5], [4, 6]]), CertificateError::Malformed),
        ] {
            assert_eq!(with(field, value.clone()).unwrap().verify(&voters), Err(error), "{field}: {value}");
        }
        for votes in [&[('a', 5), ('b', 5), ('c', 6)][..], &[('a', 5), ('b', 5), ('c', 6), ('d', 6)]] {
            let other = json!(certificate(&voters, votes).unwrap().signatures());
            assert_eq!(with("signatures", other).unwrap().verify(&voters), Err(CertificateError::BadSignature));
        }
    }

    fn voters_need_distinct_ids_distinct_keys_and_some_weight<K>() {
        let new = |list: &[(char, u128, char)]| {
            Voters::new(list.iter().map(|(id, weight, owner)| (*id, Weight(*weight), K::of(*owner)))).unwrap_err()
        };
        assert_eq!(new(&[('a', 1, 'a'), ('b', 1, 'b'), ('c', 1, 'a')]), VotersError::SharedKey('a', 'c'));
        assert_eq!(new(&[('a', 1, 'a'), ('a', 1, 'b')]), MapError::from(DistributionError::Repeated).into());
        assert_eq!(new(&[('a', 0, 'a')]), MapError::Empty.into());
    }

    fn a_voter_that_sends_a_forged_second_vote_is_barred_without_a_proof<K>() {
        let mut collector = Collector::new(&voters::<K>(&[1]), 1);
        collector.add_authenticated(&'a', vote('a', BLOCK, 0)).unwrap();
        assert_eq!(collector.add_authenticated(&'a', vote('z', RIVAL, 0)), Err(VoteError::Barred));
        assert!(collector.barred().eq([&'a']));
    }

    fn the_weights_may_add_up_to_the_largest_number<K>() {
        let voters = voters::<K>(&[u128::MAX / 3; 3]);
        let mut collector = Collector::new(&voters, 1);
        for id in ['a', 'b', 'c'] {
            assert_eq!(collector.certify(&BLOCK), None);
            collector.add_authenticated(&id, vote(id, BLOCK, 0)).unwrap();
        }
        assert_eq!(signers(&collector.certify(&BLOCK).unwrap(), &voters), "abc");
    }

    fn faulty_voters_under_a_third_neither_stall_a_collector_nor_get_others_barred<K>() {
        let voters = voters::<K>(&[3, 1, 2, 2, 1, 2, 2]);
        let is_faulty = |id: &char| *id <= 'b';
        for seed in 0..25 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut senders: Vec<_> = "aaabbbcdefg".chars().collect();
            random.shuffle(&mut senders);
            let (mut collector, mut last) = (Collector::new(&voters, 1), None);
            for id in senders {
                let forgery = Vote { statement: BLOCK, ..vote(id, RIVAL, 0) };
                assert!(collector.add(&id, forgery.clone()).is_err());
                let sent = match if is_faulty(&id) { random.u8(..5) } else { 4 } {
                    0 => forgery,
                    1 => Vote { signature: K::garbage(), ..forgery },
                    2 => vote(id, RIVAL, 0),
                    _ => vote(id, BLOCK, random.u8(..2)),
                };
                let add = if random.u8(..4) == 0 { Collector::add } else { Collector::add_authenticated };
                assert!(add(&mut collector, &id, sent).is_ok() || is_faulty(&id), "seed {seed}");
                last = collector.certify(&BLOCK);
                assert!(last.iter().all(|it| it.verify(&voters).is_ok()), "seed {seed}");
            }
            assert!(last.is_some() && collector.barred().all(is_faulty), "seed {seed}");
        }
    }

    fn no_change_to_a_byte_of_a_certificate_or_of_a_double_vote_goes_unnoticed<K>() {
        fn changed<T: Serialize + for<'a> Deserialize<'a>>(value: &T) -> Vec<T> {
            let bytes = postcard::to_allocvec(value).unwrap();
            let changes = (0..bytes.len()).flat_map(|at| [1, 0x40, 0x80].map(|bit| (at, bit)));
            let decoded = changes.filter_map(|(at, bit)| {
                let mut bytes = bytes.clone();
                bytes[at] ^= bit;
                postcard::from_bytes(&bytes).ok()
            });
            decoded.collect()
        }
        // Only a change to the note, which is not signed, leaves either valid.
        let voters = voters::<K>(&[1; 4]);
        for other in changed(&certificate(&voters, &[('a', 5), ('b', 5), ('d', 6)]).unwrap()) {
            assert!(other.signers(&voters).count() <= 4);
            assert!(other.verify(&voters).is_err() || other.statement().note != 0, "{other:?}");
        }
        let votes = [vote('b', BLOCK, 0), vote('b', RIVAL, 0)];
        for other in changed(&DoubleVote::new(&voters, &'b', votes).unwrap()) {
            let is_noted = other.votes().iter().any(|vote| vote.statement.note != 0);
            assert!(other.verify(&voters).is_err() || is_noted, "{other:?}");
        }
    }

    fn a_committee_sets_its_own_quorum<K>() {
        let mut rules = Rules::new(Mapping::Weighted);
        rules.resilience = Resilience::new(1, 5).unwrap();
        let stakes = Distribution::new(('a'..='d').map(|id| (id, Stake(1)))).unwrap();
        let committee = stake::map_stake(&stakes, &rules).unwrap();
        let missing = Voters::from_committee(committee.clone(), |id| (*id != 'c').then(|| K::of(*id)));
        assert_eq!(missing.unwrap_err(), VotersError::MissingKey('c'));
        let voters = Voters::from_committee(committee, |id| Some(K::of(*id))).unwrap();
        let too_few = CertificateError::NoQuorum { signed: Weight(3), quorum: Weight(4) };
        assert_eq!(certificate(&voters, &[('a', 0), ('b', 0), ('c', 0)]), Err(too_few));
    }
}

#[test]
fn a_certificate_with_a_signature_too_few_does_not_verify() {
    let voters = voters::<PublicKey>(&[1; 4]);
    let mut text = json!(certificate(&voters, &[('a', 0), ('b', 0), ('c', 0)]).unwrap());
    text["signatures"].as_array_mut().unwrap().pop();
    let cut: Certificate<Precommit> = serde_json::from_value(text).unwrap();
    assert_eq!(cut.verify(&voters), Err(CertificateError::BadSignature));
}

/// Its bytes do not show where the statement ends and the detail begins, which is a mistake that a user can make.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Unframed(&'static str);

impl Statement for Unframed {
    type Slot = ();
    type Detail = &'static str;

    fn slot(&self) {}

    fn signed_bytes(&self, detail: &&str) -> Vec<u8> {
        [self.0, detail].concat().into()
    }
}

#[test]
fn one_signature_read_in_two_ways_is_no_double_vote() {
    let signature = PublicKey::sign('a', b"xyz");
    let votes = [("x", "yz"), ("xy", "z")].map(|(text, detail)| Vote {
        statement: Unframed(text),
        detail,
        signature,
    });
    let proof = DoubleVote::new(&voters::<PublicKey>(&[1]), &'a', votes);
    assert_eq!(proof, Err(DoubleVoteError::NoConflict));
}
