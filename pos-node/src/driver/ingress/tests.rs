//! Several threads on submissions of very different sizes.

use std::time::Duration;

use certify::{MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{
    Genesis, Identity, MemoryStore, Options, Params, Pipeline, ProtocolChoice, Registry, Validator,
};
use inner_tendermint::Tendermint;
use log_core::Entry;
use stake::Stake;
use tokio::sync::oneshot;

use super::*;
use crate::{budget::Budget, mailbox::Until};

fn ingress() -> Ingress {
    let key = SecretKey::from_seed([1; 32]);
    let (id, mut ledger) = (ValidatorId::of(&key.public()), Ledger::new(Default::default()));
    ledger.register(id, MemberKeys::new(key.public()));
    ledger.bond(id, id, Stake(1)).unwrap();
    let protocol = ProtocolChoice::of::<Tendermint>(&Default::default()).unwrap();
    let genesis = Genesis::new(Params::new("chain", protocol, Duration::from_secs(1)), ledger);
    let (options, store) = (Options::new([Identity::new(id, key)]), &mut MemoryStore::default());
    let validator = Validator::open(&genesis, &Registry::new(), options, store, Duration::ZERO);
    Pipeline::new(validator.unwrap()).ingress()
}

fn submission(transactions: &[Bytes]) -> Submission {
    let lease = || Budget::new(1 << 10).try_lease(0).unwrap();
    Submission {
        transactions: transactions.to_vec(),
        until: Until::Durable,
        reply: oneshot::channel().0,
        bytes_lease: lease(),
        waiting_lease: lease(),
    }
}

#[test]
fn submissions_reach_the_driver_in_their_order_each_with_its_own_ids() {
    let transaction = |request: usize, number: usize| Bytes::from(format!("{request} {number}"));
    let lens = [3000, 1, 2, 17, 1, 300, 16, 1].into_iter().cycle().take(80).zip(0..);
    let requests: Vec<Vec<_>> =
        lens.map(|(len, request)| (0..len).map(|it| transaction(request, it)).collect()).collect();
    let (sender, submissions) = unbounded();
    requests.iter().for_each(|request| sender.send(submission(request)).unwrap());
    thread::scope(|scope| {
        let workers = Workers::start(scope, 4, ingress(), &submissions).unwrap();
        let mut expected = requests.iter();
        while expected.len() > 0 {
            let Group { chunks, requests, .. } = workers.groups.recv().unwrap();
            let ids = requests.iter().flat_map(|request| request.ids.iter().copied());
            assert!(ids.eq(chunks.iter().flat_map(Checked::ids)));
            for (request, transactions) in requests.into_iter().zip(&mut expected) {
                assert!(transactions.iter().map(|it| Entry::client(it).id()).eq(request.ids));
            }
        }
    });
}

#[test]
fn junk_ends_the_checks_of_its_own_request_and_of_no_other() {
    let [valid, junk] = [&b"data"[..], b"\xffledger\x01"].map(Bytes::from_static);
    let requests = [vec![valid.clone()], vec![junk.clone(); 5000], vec![junk; 16], vec![valid; 40]];
    let group = check(requests.iter().map(|request| submission(request)).collect(), &ingress());
    let looked_at = group.requests.iter().map(|request| request.ids.len());
    assert_eq!(looked_at.collect::<Vec<_>>(), [1, MAX_INVALID_PER_REQUEST, 16, 40]);
    assert_eq!(group.chunks.iter().map(Checked::invalid).sum::<usize>(), 32);
}
