//! The Certificate Transparency test vectors.

use log_core::{Digest, Frontier, Head, Position, Tree, leaf_hash};
use serde::Deserialize;

#[derive(Deserialize)]
struct Vectors {
    leaves: Vec<String>,
    leaf_hashes: Vec<Digest>,
    roots: Vec<Digest>,
    inclusion: Vec<Inclusion>,
    consistency: Vec<Consistency>,
}

#[derive(Deserialize)]
struct Inclusion {
    index: u64,
    size: u64,
    leaf_hash: Digest,
    root: Digest,
    proof: Vec<Digest>,
}

#[derive(Deserialize)]
struct Consistency {
    size1: u64,
    size2: u64,
    root1: Digest,
    root2: Digest,
    proof: Vec<Digest>,
}

#[test]
#[ignore = "reads vectors/rfc6962.json under $POS_TEST_DATA"]
fn rfc_6962() {
    let folder = std::env::var("POS_TEST_DATA").expect("POS_TEST_DATA names the data folder");
    let text = std::fs::read_to_string(format!("{folder}/vectors/rfc6962.json")).unwrap();
    let vectors: Vectors = serde_json::from_str(&text).unwrap();
    assert!(!vectors.inclusion.is_empty() && !vectors.consistency.is_empty());

    let ids: Vec<_> = vectors.leaves.iter().map(|l| leaf_hash(&hex::decode(l).unwrap())).collect();
    assert_eq!(ids, vectors.leaf_hashes);
    let tree = |len: u64| ids[..len as usize].iter().copied().collect::<Tree>();
    for (len, root) in vectors.roots.iter().enumerate() {
        let mut frontier = Frontier::new();
        frontier.extend(ids[..len].iter().copied());
        assert_eq!((frontier.head().root, tree(len as u64).head().root), (*root, *root));
    }
    for case in vectors.inclusion {
        let proof = tree(case.size).prove_inclusion(Position(case.index)).unwrap();
        assert_eq!(proof.path, case.proof);
        proof.verify(&case.leaf_hash, &Head { len: case.size, root: case.root }).unwrap();
    }
    for case in vectors.consistency {
        let proof = tree(case.size2).prove_consistency(case.size1).unwrap();
        assert_eq!(proof.path, case.proof);
        let earlier = Head { len: case.size1, root: case.root1 };
        proof.verify(&earlier, &Head { len: case.size2, root: case.root2 }).unwrap();
    }
}
