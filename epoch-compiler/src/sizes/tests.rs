//! Whatever verifies still fits everything that must carry it, at the largest committee and with the largest numbers.

use certify::{
    Certificate, Checkpoint, Epoch, EpochCommittee, EpochId, Evidence, Fork, Guilt, MemberKeys,
    Members, Round, Ruling, SecretKey, Sequence, Signature, Succession, Transition, ValidatorId,
    Verdict, Witness,
};
use log_core::{ConsistencyProof, Digest, Frontier, Head, Kind, Tree};
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

use super::*;
use crate::chain::snapshot::pieces::{MAX_LEAVES_PER_PIECE, Piece};
use crate::fork::choose_proofs;
use crate::storage::leaves::Leaves;
use crate::wire::{self, Frame, Header, Notice, Testimony};

const SEEDS: u64 = 4;
const EPOCH: Epoch = Epoch(u64::MAX / 2);

/// The largest committee, and every member's signature on two checkpoints. All members share one key, so one signature
/// serves for all.
struct Forked {
    epoch: EpochCommittee,
    key: SecretKey,
    checkpoints: [Checkpoint; 2],
    /// What shows the conflict, if the checkpoints alone do not.
    witness: Option<Witness>,
    rng: fastrand::Rng,
}

impl Forked {
    fn new(seed: u64) -> Self {
        let (mut rng, key) = (fastrand::Rng::with_seed(seed), SecretKey::from_seed([1; 32]));
        let stake = |number: usize| {
            let id = std::array::from_fn(|byte| number.to_le_bytes()[byte % size_of::<usize>()]);
            (ValidatorId(id), Stake((1 << 113) + rng.u128(..1 << 100)))
        };
        let stakes = Distribution::new((0..MAX_MEMBERS).map(stake)).unwrap();
        let mut keys = MemberKeys::new(key.public());
        keys.protocol = vec![0; 1024];
        let committee = map_stake(&stakes, &Rules::new(Mapping::Weighted)).unwrap();
        let members = Members::new(committee, |_| Some(keys.clone())).unwrap();
        assert!(committee_fits(&members));

        let longer: Tree = (0..=255).map(|byte| Digest([byte; 32])).collect();
        let shorter = Head { len: rng.u64(1..longer.len()), root: Digest([1; 32]) };
        let needs_witness = seed.is_multiple_of(2);
        let closing = (!needs_witness).then(Digest::default);
        let checkpoint = |before: u64, head| Checkpoint {
            epoch: EPOCH,
            sequence: Sequence(u64::MAX - before),
            head,
            closing,
        };
        Self {
            epoch: EpochCommittee::new(EPOCH, EpochId(Digest::default()), members, Round::Confirm),
            key,
            checkpoints: [checkpoint(1, shorter), checkpoint(0, longer.head())],
            witness: Witness::new(&longer, shorter.len).filter(|_| needs_witness),
            rng,
        }
    }

    fn by_all(&self, signature: Signature) -> Vec<(MemberIndex, Signature)> {
        (0..MAX_MEMBERS as u32).map(|member| (MemberIndex(member), signature)).collect()
    }

    /// The certificate of one side, by these members.
    fn certificate(&self, side: usize, signers: &[usize]) -> Certificate {
        let checkpoint = self.checkpoints[side];
        let signature = checkpoint.sign(Round::Confirm, &self.epoch, &self.key).signature;
        let mut bitmap = vec![0u8; MAX_MEMBERS.div_ceil(8)];
        signers.iter().for_each(|member| bitmap[member / 8] |= 1 << (member % 8));
        let fields = (checkpoint, Round::Confirm, bitmap, vec![signature; signers.len()]);
        postcard::from_bytes(&postcard::to_stdvec(&fields).unwrap()).unwrap()
    }

    /// A witness that makes the conflict verify: the real one if it is needed, and otherwise up to a packet of padding.
    fn any_witness(&mut self) -> Option<Witness> {
        let path = vec![Digest::default(); self.rng.usize(1000..Packet::MAX_SIZE / 32)];
        let padding = Witness { prefix: Head::empty(), proof: ConsistencyProof { path } };
        self.witness.clone().or(Some(padding))
    }

    /// A proof whose certificates each have `count` random signers, of the first `among` members.
    fn proof(&mut self, count: usize, among: usize) -> Fork {
        let certificates = [0, 1].map(|side| {
            let signers = self.rng.choose_multiple(0..among, count);
            self.certificate(side, &signers)
        });
        Fork { certificates, witness: self.any_witness() }
    }

    /// A restart that seats all the members again, with the assent of all.
    fn ruling(&self, proofs: Vec<Fork>) -> Ruling {
        let (protocol, state) = Default::default();
        let restart = Some(Succession { members: self.epoch.members().clone(), protocol, state });
        let verdict = Verdict { epoch: EPOCH, proofs, restart };
        let assent = self.key.sign(&Verdict::signed_bytes(&verdict.digest(), &self.epoch));
        Ruling { verdict, signatures: self.by_all(assent) }
    }
}

#[track_caller]
fn assert_fits_a_packet(frame: Frame) {
    let size = Header::SIZE + encoded_size(&frame);
    assert!(size <= Packet::MAX_SIZE, "{size} bytes");
}

#[track_caller]
fn assert_can_be_passed_on(transition: Transition) {
    let longest = ConsistencyProof { path: vec![Digest::default(); MAX_WITNESS_HASHES] };
    if let Transition::Recovery(ruling) = &transition {
        assert_fits_a_packet(Frame::Ruling(Box::new(ruling.clone())));
    }
    assert_fits_a_packet(Frame::Transition(Box::new(transition.clone()), longest));
    assert!(Piece::Transition(Box::new(transition)).encode().len() <= Packet::MAX_SIZE);
}

#[test]
fn stripped_evidence_still_verifies_and_fits_a_batch() {
    for seed in 0..SEEDS {
        let mut forked = Forked::new(seed);
        let vote = |it: Checkpoint| (Round::Vote, it.sign(Round::Vote, &forked.epoch, &forked.key));
        let (signer, votes) = (MemberIndex(MAX_MEMBERS as u32 - 1), forked.checkpoints.map(vote));
        let guilt = Guilt { signer, votes, witness: forked.any_witness() };
        let fork = forked.proof(MAX_MEMBERS, MAX_MEMBERS);
        for evidence in [Evidence::Guilt(Box::new(guilt)), Evidence::Fork(Box::new(fork))] {
            let stripped = evidence.clone().stripped();
            assert!(
                evidence.verify(&forked.epoch).is_ok() && stripped.verify(&forked.epoch).is_ok()
            );
            assert_eq!(stripped.accused(), evidence.accused());
            assert!(!wire::evidence(stripped).is_empty(), "seed {seed}");
        }
    }
}

#[test]
fn a_testimony_that_is_not_refused_as_padded_fits_a_packet_with_every_members_signature() {
    for seed in 0..SEEDS {
        let mut forked = Forked::new(seed);
        let mut proof = forked.proof(MAX_MEMBERS, MAX_MEMBERS);
        assert_eq!(is_padded(&proof), forked.witness.is_none());
        while is_padded(&proof) {
            proof.witness.as_mut().unwrap().proof.path.pop();
        }
        let mut testimony = Testimony { proof, timely: true, signatures: Vec::new() };
        let message = testimony.signed_bytes(MemberIndex(0), &forked.epoch);
        testimony.signatures = forked.by_all(forked.key.sign(&message));
        assert!(testimony.is_signed(&forked.epoch));
        assert_fits_a_packet(Frame::Notice(Notice::Testimony(Box::new(testimony))));
    }
}

#[test]
fn a_members_ruling_fits_however_many_proofs_were_testified_and_so_does_any_that_is_taken() {
    for seed in 0..SEEDS {
        let mut forked = Forked::new(seed);
        // Some members are in no proof, so that there is a majority to assent.
        let among = MAX_MEMBERS - 10;
        let count = forked.rng.usize(MAX_MEMBERS * 7 / 10..MAX_MEMBERS * 8 / 10);
        let proofs: Vec<_> = (0..12).map(|_| forked.proof(count, among).stripped()).collect();
        assert!(encoded_size(&proofs) > 3 * MAX_VERDICT_PROOFS);
        let ruling = forked.ruling(choose_proofs(proofs.iter().cloned(), &forked.epoch));
        assert!(ruling.verify(&forked.epoch).is_ok() && ruling_fits(&ruling), "seed {seed}");

        // A faulty peer pads each proof, and adds proofs until the ruling is refused.
        let mut inflated = ruling;
        for proof in proofs {
            inflated.verdict.proofs.iter_mut().for_each(|it| it.witness = forked.any_witness());
            inflated.strip();
            if ruling_fits(&inflated) {
                assert_can_be_passed_on(Transition::Recovery(inflated.clone()));
                inflated.verdict.proofs.push(proof);
            }
        }
        assert!(!ruling_fits(&inflated));
    }
}

#[test]
fn a_closing_fits_and_one_more_member_is_too_many() {
    let forked = Forked::new(1);
    let certificate = forked.certificate(0, &(0..MAX_MEMBERS).collect::<Vec<_>>());
    let succession = forked.ruling(Vec::new()).verdict.restart.unwrap();
    assert_can_be_passed_on(Transition::Closing { certificate, succession });

    let stakes = (0..=MAX_MEMBERS as u16).map(|number| {
        (ValidatorId(std::array::from_fn(|byte| number.to_be_bytes()[byte % 2])), Stake(1))
    });
    let rules = Rules::new(Mapping::Weighted);
    let committee = map_stake(&Distribution::new(stakes).unwrap(), &rules).unwrap();
    let members = Members::new(committee, |_| Some(MemberKeys::new(forked.key.public())));
    assert!(!committee_fits(&members.unwrap()));
}

#[test]
fn a_run_of_leaves_of_any_length_is_cut_into_pieces_that_fit() {
    for seed in 0..SEEDS {
        let mut rng = fastrand::Rng::with_seed(seed);
        // System entries take the most room.
        let kind =
            |rng: &mut fastrand::Rng| if rng.u16(..) == 0 { Kind::Client } else { Kind::System };
        let count = rng.usize(Packet::MAX_SIZE / 32..Packet::MAX_SIZE / 16);
        let entries: Vec<_> =
            (0..count).map(|_| (kind(&mut rng), Digest([rng.u8(..); 32]))).collect();
        let runs =
            Leaves::new(Frontier::new(), 0, entries.iter().copied()).split(MAX_LEAVES_PER_PIECE);
        assert!(runs.iter().flat_map(Leaves::entries).eq(entries.iter().copied()));
        for run in runs {
            let before = &entries[..run.start() as usize];
            let last = before.iter().rposition(|(kind, _)| *kind == Kind::Client);
            assert_eq!(run.horizon, last.map_or(0, |last| last as u64 + 1));
            let mut frontier = Frontier::new();
            frontier.extend(before.iter().map(|(_, id)| *id));
            assert!(run.is_well_formed() && run.before == frontier);
            assert!(Piece::Leaves(run).encode().len() <= Packet::MAX_SIZE);
        }
    }
}
