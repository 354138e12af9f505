//! Which pairs of checkpoints convict whoever signed both.

use certify::*;
use log_core::{ConsistencyProof, Hasher, Tree};
use stake::MemberIndex;

use crate::fixture::Fixture;
use crate::history::{branch, succession, trunk};

fn four() -> Fixture {
    Fixture::new(0, &[1; 4])
}

/// Checks the pair in both orders: bare, as one member's votes, and as two certificates.
#[track_caller]
fn assert_shows(pair: [Checkpoint; 2], witness: Option<Witness>, expected: Option<Conflict>) {
    let (four, verdict) = (four(), expected.ok_or(EvidenceError::NoConflict));
    for pair in [pair, [pair[1], pair[0]]] {
        assert_eq!(Conflict::between(&pair[0], &pair[1], witness.as_ref()), expected);
        let guilt = Evidence::Guilt(Box::new(four.guilt(2, pair, witness.clone())));
        assert_eq!((guilt.verify(&four.epoch), guilt.accused()), (verdict, vec![MemberIndex(2)]));
        let fork = Fork { witness: witness.clone(), ..four.fork([&[0, 1, 2], &[1, 2, 3]], pair) };
        let fork = Evidence::Fork(Box::new(fork));
        assert_eq!(fork.verify(&four.epoch), verdict);
        assert_eq!(fork.accused(), [1, 2].map(MemberIndex));
    }
}

#[test]
fn one_length_with_two_roots_convicts_whatever_the_sequences() {
    let four = four();
    for sequence in [3, 4] {
        let pair = [four.at(3, &trunk(5)), four.at(sequence, &branch(1, 4, 5))];
        assert_shows(pair, None, Some(Conflict::TwoRoots));
    }
}

#[test]
fn two_closings_convict_whichever_part_differs() {
    let (four, next) = (four(), succession(&[1]));
    for other in [
        four.closing(3, &trunk(5), &succession(&[2])),
        four.closing(4, &trunk(5), &next),
        four.closing(4, &trunk(6), &next),
    ] {
        assert_shows([four.closing(3, &trunk(5), &next), other], None, Some(Conflict::TwoClosings));
    }
}

#[test]
fn a_checkpoint_past_a_closing_convicts_even_if_it_extends_it() {
    let four = four();
    let closing = four.closing(3, &trunk(5), &succession(&[1]));
    for later in [four.at(4, &trunk(5)), four.at(4, &trunk(6)), four.at(2, &trunk(6))] {
        assert_shows([closing, later], None, Some(Conflict::PastClosing));
    }
}

#[test]
fn a_sequence_used_twice_or_a_log_that_shrinks_convicts() {
    let four = four();
    for other in [
        four.at(3, &trunk(6)),
        four.at(4, &trunk(4)),
        four.closing(3, &trunk(5), &succession(&[1])),
    ] {
        assert_shows([four.at(3, &trunk(5)), other], None, Some(Conflict::Numbering));
    }
}

#[test]
fn branches_of_different_lengths_convict_only_with_a_true_witness() {
    let (four, shorter, longer) = (four(), branch(1, 3, 6), trunk(11));
    let pair = [four.at(2, &shorter), four.at(5, &longer)];
    assert_shows(pair, Witness::new(&longer, 6), Some(Conflict::NotExtended));

    let unproven = Witness { prefix: trunk(6).head(), proof: ConsistencyProof::default() };
    let (elsewhere, of_a_third) = (Witness::new(&longer, 5), Witness::new(&branch(2, 3, 11), 6));
    for witness in [None, Some(unproven), elsewhere, of_a_third] {
        assert_shows(pair, witness, None);
    }
    assert_eq!(Witness::new(&longer, 12), None);
}

#[test]
fn a_witness_grows_with_the_logarithm_of_the_log() {
    let four = four();
    for bits in [4, 8, 14] {
        let longer = trunk((1 << bits) - 1);
        for len in [1, longer.len() / 3, longer.len() - 1] {
            let witness = Witness::new(&longer, len).unwrap();
            let size = postcard::to_allocvec(&witness).unwrap().len();
            assert!(size <= 33 * (bits + 3), "{size} bytes for {len} of {}", longer.len());
            let pair = [four.at(1, &branch(1, len - 1, len)), four.at(2, &longer)];
            assert_shows(pair, Some(witness), Some(Conflict::NotExtended));
        }
    }
}

#[test]
fn no_two_checkpoints_of_one_history_conflict_under_any_witness() {
    let (four, next) = (four(), succession(&[1]));
    for seed in 0..24 {
        let mut hasher = Hasher::new("seed");
        let mut draw = |below: u64| u64::from(hasher.number(seed).finish().0[0]) % below;
        let (mut history, mut epoch, mut len) = (Vec::new(), Epoch(1), 0);
        for sequence in 1..=8 {
            len += draw(4);
            let closing = (draw(5) == 0).then(|| next.digest());
            history.push(Checkpoint { epoch, closing, ..four.at(sequence, &trunk(len)) });
            epoch = if closing.is_some() { epoch.next() } else { epoch };
        }
        let shared = draw(len + 1);
        for later in &history {
            // True witnesses, those of a rival log, and each one's prefix with the other's proof.
            let logs: [Tree; 2] = [trunk(later.head.len), branch(1, shared, later.head.len)];
            let mut witnesses = vec![None];
            for len in 0..=later.head.len {
                for (claimed, proven) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                    let prefix = logs[claimed].head_at(len).unwrap();
                    let proof = logs[proven].prove_consistency(len).unwrap();
                    witnesses.push(Some(Witness { prefix, proof }));
                }
            }
            for (other, witness) in
                history.iter().flat_map(|o| witnesses.iter().map(move |w| (o, w)))
            {
                for (a, b) in [(other, later), (later, other)] {
                    let conflict = Conflict::between(a, b, witness.as_ref());
                    assert_eq!(conflict, None, "seed {seed}: {a:?}, {b:?}, {witness:?}");
                }
            }
        }
    }
}
