//! A certificate with one BLS aggregate, beside blst's own check of it.

use std::hint::black_box;

use blst::{BLST_ERROR::BLST_SUCCESS, min_pk};
use certify::bls::SecretKey;
use certify::quorum::{Collector, Statement, Vote, Voters};
use log_core::Hasher;
use stake::Weight;

use crate::Case;

const TAG: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Block([u8; 32]);

impl Statement for Block {
    type Slot = ();
    type Detail = ();

    fn slot(&self) {}

    fn signed_bytes(&self, (): &()) -> Vec<u8> {
        self.0.to_vec()
    }
}

pub fn cases() -> Vec<Case> {
    [100, 1000].into_iter().flat_map(committee).collect()
}

fn committee(size: u64) -> [Case; 3] {
    let block = Block([7; 32]);
    let secret = |id| SecretKey::from_seed(Hasher::new("key").number(id).finish().0);
    let secrets: Vec<_> = (0..size).map(secret).collect();
    let voters =
        Voters::new(secrets.iter().enumerate().map(|(id, it)| (id, Weight(1), it.public())));
    let voters = voters.unwrap();
    let signatures: Vec<_> = secrets.iter().map(|secret| secret.sign(&block.0)).collect();
    let collect = {
        let (voters, block) = (voters.clone(), block.clone());
        move || {
            let mut collector = Collector::new(&voters, ());
            let certificate = signatures.iter().enumerate().find_map(|(id, &signature)| {
                let vote = Vote { statement: block.clone(), detail: (), signature };
                collector.add_authenticated(&id, vote).unwrap();
                collector.certify(&block)
            });
            certificate.expect("all voters are a quorum")
        }
    };
    let certificate = collect();

    let point = |id: usize| min_pk::PublicKey::uncompress(secrets[id].public().as_bytes()).unwrap();
    let keys: Vec<_> = certificate.signers(&voters).map(|(id, ())| point(*id)).collect();
    let (count, aggregate) = (keys.len(), certificate.signatures().0);
    let bare = Case::new("baseline/blst", count, move || {
        let signature = min_pk::Signature::uncompress(black_box(&aggregate)).unwrap();
        let keys: Vec<_> = keys.iter().collect();
        assert_eq!(signature.fast_aggregate_verify(true, &block.0, TAG, &keys), BLST_SUCCESS);
    });
    let verify = move || _ = black_box(&certificate).verify(&voters).unwrap();
    let verify = Case::new("bls/verify", count, verify).against([&bare]);
    let collect = Case::new("bls/collect", count, move || drop(collect())).against([&verify]);
    [bare, verify, collect]
}
