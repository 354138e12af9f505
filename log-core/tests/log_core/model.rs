//! Seeded comparisons with a plain list and a literal reading of RFC 6962.

use fastrand::Rng;
use log_core::{Digest, Entry, Frontier, Head, InclusionProof, Log, Position, ProofError};
use sha2::{Digest as _, Sha256};

type List = Vec<[u8; 1]>;

fn naive_root(list: &[[u8; 1]]) -> [u8; 32] {
    let input = match list {
        [] => vec![],
        [[byte]] => vec![0, 0, *byte],
        _ => {
            let (left, right) = list.split_at(list.len().next_power_of_two() / 2);
            [&[1][..], &naive_root(left), &naive_root(right)].concat()
        }
    };
    Sha256::digest(input).into()
}

fn log_of(list: &[[u8; 1]]) -> Log {
    list.iter().map(|payload| Entry::client(payload)).collect()
}

fn numbered(len: u8) -> Log {
    log_of(&(0..len).map(|byte| [byte]).collect::<List>())
}

/// Two lists with a shared start. The small alphabet makes them agree again after they differ.
fn pair(seed: u64) -> (List, List) {
    let mut rng = Rng::with_seed(seed);
    let mut some = |most| (0..rng.usize(..most)).map(|_| [rng.u8(..2)]).collect::<List>();
    let shared = some(70);
    let tail = if seed.is_multiple_of(2) { 3 } else { 40 };
    ([shared.clone(), some(tail)].concat(), [shared, some(tail)].concat())
}

#[test]
fn the_algebra_agrees_with_a_list() {
    let mut inconsistent = 0;
    for seed in 0..1000 {
        let (a, b) = pair(seed);
        let (log_a, log_b) = (log_of(&a), log_of(&b));
        let common = a.iter().zip(&b).take_while(|(x, y)| x == y).count();
        let consistent = a.starts_with(&b) || b.starts_with(&a);
        assert_eq!(log_a.len(), a.len() as u64);
        assert_eq!(log_a.extends(&log_b), a.starts_with(&b), "seed {seed}");
        assert_eq!(log_a.consistent(&log_b), consistent, "seed {seed}");
        assert_eq!(log_a.common_prefix(&log_b), log_of(&a[..common]), "seed {seed}");
        assert_eq!(log_a.prefix(b.len() as u64), a.get(..b.len()).map(log_of), "seed {seed}");
        let entry = a.get(common).map(|payload| Entry::client(payload));
        assert_eq!(log_a.get(Position(common as u64)), entry, "seed {seed}");

        let proof = log_a.tree().prove_divergence(log_b.tree());
        assert_eq!(proof.is_none(), consistent, "seed {seed}");
        if let Some(proof) = proof {
            inconsistent += 1;
            assert_eq!(proof.position, Position(common as u64));
            assert_eq!(proof.verify(&log_a.head(), &log_b.head()), Ok(()));
            assert!(proof.verify(&log_b.head(), &log_a.head()).is_err());
            assert!(proof.verify(&log_a.head(), &log_a.head()).is_err());
        }
    }
    assert!((200..800).contains(&inconsistent), "the seeds must cover both outcomes");
}

#[test]
fn every_way_to_a_head_agrees_with_the_rfc() {
    let list: List = (0..=200).map(|byte| [byte]).collect();
    let log = log_of(&list);
    let mut frontier = Frontier::new();
    for (len, payload) in list.iter().enumerate() {
        let head = Head { len: len as u64, root: Digest(naive_root(&list[..len])) };
        assert_eq!(frontier.head(), head);
        assert_eq!(log.tree().head_at(head.len), Some(head));
        frontier.push(Entry::client(payload).id());
    }
    assert_eq!(log.tree().head_at(202), None);
}

#[test]
fn a_frontier_stays_logarithmic_and_survives_encoding() {
    let mut frontier = Frontier::new();
    frontier.extend((0..(1 << 16) - 1).map(|_| Digest::default()));
    let mut bytes = postcard::to_allocvec(&frontier).unwrap();
    assert!(bytes.len() < 16 * 34);
    assert_eq!(postcard::from_bytes(&bytes), Ok(frontier));
    bytes[0] ^= 1;
    assert!(postcard::from_bytes::<Frontier>(&bytes).is_err());
}

/// Every path that is one change away.
fn mutations(path: &[Digest]) -> Vec<Vec<Digest>> {
    let mut all = vec![[path, &[Digest::default()]].concat()];
    for index in 0..path.len() {
        let (mut flipped, mut short) = (path.to_vec(), path.to_vec());
        flipped[index].0[0] ^= 1;
        short.remove(index);
        all.extend([flipped, short]);
    }
    all
}

#[test]
fn inclusion_proofs_verify_and_no_changed_one_does() {
    for len in 1..35 {
        let log = numbered(len);
        for (index, entry) in log.iter().enumerate() {
            let position = Position(index as u64);
            let proof = log.tree().prove_inclusion(position).unwrap();
            let verify = |proof: &InclusionProof| proof.verify(&entry.id(), &log.head());
            assert_eq!(verify(&proof), Ok(()));
            for path in mutations(&proof.path) {
                assert!(verify(&InclusionProof { position, path }).is_err());
            }
            assert!(
                verify(&InclusionProof { position: Position(position.0 ^ 1), ..proof }).is_err()
            );
        }
        assert_eq!(log.tree().prove_inclusion(Position(log.len())), None);
    }
}

#[test]
fn consistency_proofs_verify_and_no_changed_one_does() {
    for len in 0..35 {
        let log = numbered(len);
        for earlier in (0..=log.len()).filter_map(|len| log.tree().head_at(len)) {
            let proof = log.tree().prove_consistency(earlier.len).unwrap();
            assert_eq!(proof.verify(&earlier, &log.head()), Ok(()));
            for path in mutations(&proof.path) {
                let proof = log_core::ConsistencyProof { path };
                assert!(proof.verify(&earlier, &log.head()).is_err());
            }
            let forged = |head| Head { root: Digest::default(), ..head };
            assert!(proof.verify(&forged(earlier), &log.head()).is_err());
            let says_nothing = earlier.len == 0 && len > 0;
            assert_eq!(proof.verify(&earlier, &forged(log.head())).is_ok(), says_nothing);
            assert_eq!(proof.verify(&log.head(), &earlier).is_ok(), earlier == log.head());
        }
        assert_eq!(log.tree().prove_consistency(log.len() + 1), None);
    }
}

#[test]
fn the_largest_lengths_are_refused_without_overflow() {
    let head = Head { len: u64::MAX, root: Digest::default() };
    let proof = InclusionProof { position: Position(u64::MAX - 1), path: vec![] };
    let error = ProofError::WrongLength { expected: 63, found: 0 };
    assert_eq!(proof.verify(&Digest::default(), &head), Err(error));
    let earlier = Head { len: u64::MAX - 1, ..head };
    assert!(log_core::ConsistencyProof::default().verify(&earlier, &head).is_err());
}

#[test]
fn one_entry_shown_twice_is_no_divergence() {
    let log = numbered(5);
    let path = log.tree().prove_inclusion(Position(2)).unwrap().path;
    let proof = log_core::DivergenceProof {
        position: Position(2),
        ids: [log.tree().ids()[2]; 2],
        paths: [path.clone(), path],
    };
    assert_eq!(proof.verify(&log.head(), &log.head()), Err(ProofError::SameEntry(Position(2))));
}

#[test]
fn a_frontier_proves_the_entries_after_it_as_the_whole_tree_does() {
    let ids: Vec<_> = (0..40).map(|byte| log_core::Digest([byte; 32])).collect();
    for len in 0..=ids.len() {
        let tree: log_core::Tree = ids[..len].iter().copied().collect();
        for start in 0..=len {
            let mut frontier = log_core::Frontier::new();
            frontier.extend(ids[..start].iter().copied());
            for position in (0..=len as u64).map(log_core::Position) {
                let expected =
                    tree.prove_inclusion(position).filter(|_| position.0 >= start as u64);
                assert_eq!(frontier.prove_inclusion(&ids[start..len], position), expected);
            }
        }
    }
}

#[test]
fn a_log_its_tree_and_its_frontier_agree_on_their_length() {
    for len in 0..4 {
        let (log, mut frontier) = (numbered(len), Frontier::new());
        frontier.extend(log.iter().map(|entry| entry.id()));
        assert_eq!([log.len(), log.tree().len(), frontier.len()], [u64::from(len); 3]);
        assert_eq!([log.is_empty(), log.tree().is_empty(), frontier.is_empty()], [len == 0; 3]);
    }
}

#[test]
fn a_frontier_decodes_only_with_room_to_grow() {
    for (len, fits) in [((1 << 63) - 1, true), (1 << 63, false), (u64::MAX, false)] {
        let peaks = vec![Digest::default(); len.count_ones() as usize];
        let bytes = postcard::to_allocvec(&(len, peaks)).unwrap();
        assert_eq!(postcard::from_bytes::<Frontier>(&bytes).is_ok(), fits, "{len}");
    }
}

#[test]
fn a_proof_from_a_longer_log_is_refused_at_its_last_entry() {
    let result =
        log_core::ConsistencyProof::default().verify(&numbered(5).head(), &numbered(3).head());
    assert_eq!(result, Err(ProofError::OutOfRange { position: Position(4), len: 3 }));
}

#[test]
fn frontiers_give_the_subtrees_of_a_consistency_proof_as_the_whole_tree_does() {
    let ids: Vec<_> = (0..40u8).map(|number| log_core::leaf_hash(&[number])).collect();
    // The ids are stored in runs of seven, each with the frontier before it.
    let root = |subtree: std::ops::Range<u64>| {
        let (before, run) = ids.split_at((subtree.end as usize - 1) / 7 * 7);
        let mut frontier = log_core::Frontier::new();
        frontier.extend(before.iter().copied());
        frontier.subtree_root(&run[..run.len().min(7)], subtree).unwrap()
    };
    for later in 0..=ids.len() {
        let tree: log_core::Tree = ids[..later].iter().copied().collect();
        for earlier in 0..=later as u64 + 1 {
            let subtrees = log_core::ConsistencyProof::subtrees(earlier, later as u64);
            let path = subtrees.map(|subtrees| subtrees.into_iter().map(root).collect());
            assert_eq!(path, tree.prove_consistency(earlier).map(|proof| proof.path));
        }
    }
    let frontier = log_core::Frontier::new();
    for (start, end) in [(0, 0), (1, 3), (3, 2), (0, 5), (0, u64::MAX)] {
        assert_eq!(frontier.subtree_root(&ids[..4], start..end), None, "{start}..{end}");
    }
}

#[test]
fn the_frontier_at_the_earlier_log_is_enough_to_prove_consistency() {
    let ids: Vec<_> = (0..40u8).map(|number| log_core::leaf_hash(&[number])).collect();
    let tree: log_core::Tree = ids.iter().copied().collect();
    for earlier in 1..=ids.len() {
        let mut frontier = log_core::Frontier::new();
        frontier.extend(ids[..earlier].iter().copied());
        let subtrees = log_core::ConsistencyProof::subtrees(earlier as u64, 40).unwrap();
        let roots = subtrees.into_iter().map(|it| frontier.subtree_root(&ids[earlier..], it));
        assert_eq!(
            roots.collect::<Option<_>>(),
            tree.prove_consistency(earlier as u64).map(|it| it.path)
        );
        // A part of a peak is not kept.
        assert_eq!(frontier.subtree_root(&[], 0..1).is_some(), earlier == 1);
    }
}
