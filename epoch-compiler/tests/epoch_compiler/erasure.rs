//! Signing keys that last one epoch, and the long-range attack that they prevent.

use std::collections::{BTreeMap, BTreeSet};

use certify::*;
use epoch_compiler::wire::Frame;
use epoch_compiler::{Error, MemoryStore, Options, Table, Validator, Warning};
use log_core::{Digest, Hasher, Kind, Tree};
use stake::MemberIndex;

use crate::rig::*;

type Seed = [u8; 32];

const TABLES: [Table; 13] = [
    Table::Epochs,
    Table::Committees,
    Table::Segments,
    Table::LogBatches,
    Table::Pool,
    Table::Signer,
    Table::Journal,
    Table::JournalBatches,
    Table::Outbox,
    Table::Unconfirmed,
    Table::Cases,
    Table::Rulings,
    Table::Keys,
];

fn network(key_erasure: bool, members: usize, processes: usize) -> Network {
    let mut genesis = genesis(&vec![1; members]);
    genesis.params.key_erasure = key_erasure;
    Network::new(genesis, processes)
}

fn stored(who: usize, entropy: u8) -> Options {
    let mut options = Options::new([]).with_entropy([entropy; 32]);
    options.stored = vec![id(who)];
    options
}

/// Restarts a process with no key but those in its store.
fn restart_stored(net: &mut Network, who: usize, entropy: u8) {
    // The network routes packets by the identities in the options, so they are put back afterwards.
    let routing = std::mem::replace(&mut net[who].options, stored(who, entropy));
    net.restart(who);
    net[who].options = routing;
}

/// Every 32 bytes in a row, in these tables of a process.
fn seeds(net: &Network, who: usize, tables: &[Table]) -> BTreeSet<Seed> {
    let values = tables.iter().flat_map(|table| net[who].disk.table(*table).into_values());
    let windows =
        |value: &[u8]| value.windows(32).map(|w| w.try_into().unwrap()).collect::<Vec<_>>();
    values.flat_map(|value| windows(&value)).collect()
}

fn public(seed: &Seed) -> Seed {
    *SecretKey::from_seed(*seed).public().as_bytes()
}

fn listed(epoch: &EpochCommittee) -> Vec<Seed> {
    let key = |member| *epoch.members().keys(member).unwrap().signing.as_bytes();
    epoch.committee().members().map(|(member, ..)| key(member)).collect()
}

#[test]
fn each_epoch_lists_new_keys_and_a_store_holds_only_the_current_and_the_next() {
    let (mut net, mut past) = (network(true, 4, 4), BTreeSet::new());
    for epoch in 1..=5 {
        net.run_to_epoch(epoch);
        net.finalize(0, format!("in epoch {epoch}"));
        let current = listed(net[0].validator().epoch());
        for (who, key) in current.iter().enumerate() {
            let held: BTreeSet<_> = seeds(&net, who, &[Table::Keys]).iter().map(public).collect();
            assert!(held.contains(key) && held.is_disjoint(&past), "{who} in epoch {epoch}");
            assert_eq!(net[who].disk.table(Table::Keys).len(), 2);
        }
        past.extend(current);
    }
    assert_eq!(past.len(), 4 * 5);
    assert!(net.up().all(|process| process.warnings.is_empty()));
}

#[test]
fn a_new_key_is_durable_before_it_is_announced() {
    let mut net = network(true, 3, 3);
    let announcement = |net: &Network| {
        net.sent.iter().find_map(|sent| match &sent.frame {
            Frame::Batch(batch) if sent.from == 1 && batch.kind() == Kind::System => {
                Some(batch.encode())
            }
            _ => None,
        })
    };
    net[1].disk.fail_at(|write| write.is_put_in(Table::Keys));
    net.run_until(|net| !net[1].is_up());
    assert_eq!(announcement(&net), None);

    restart_stored(&mut net, 1, 1);
    net.run_until(|net| announcement(net).is_some());
    let announced = announcement(&net).unwrap();
    net[1].disk.cut_power(Loss::Everything);
    // With other entropy, a key that was lost could not be made again.
    restart_stored(&mut net, 1, 2);
    net.run_to_epoch(2);
    let key = listed(net[0].validator().epoch())[1];
    assert!(announced.windows(32).any(|bytes| bytes == key));
    net.finalize(0, "needs every member's vote");
}

#[test]
fn a_member_keeps_its_seat_wherever_the_power_fails_in_a_change_of_key() {
    for loss in [Loss::Nothing, Loss::TornTail, Loss::Everything] {
        // A quorum is all three, so the chain stops for good if one loses its key.
        let mut net = network(true, 3, 3);
        for cut in 0..20 {
            net.finalize(0, format!("before cut {cut}"));
            let mut writes = 0;
            net[1].disk.fail_at(move |write| {
                writes += u8::from(writes > 0 || write.is_put_in(Table::Epochs));
                writes > cut
            });
            net.run_until(|net| !net[1].is_up());
            net[1].disk.cut_power(loss);
            restart_stored(&mut net, 1, cut);
            net.run_to_epoch(u64::from(cut) + 2);
        }
        net.finalize(0, "after every cut");
        assert_eq!(net[1].warnings, [], "{loss:?}");
        let keys: BTreeSet<_> = net[0].entered.iter().map(|(_, e)| listed(&e.epoch)[1]).collect();
        assert_eq!(keys.len(), net[0].entered.len(), "{loss:?}");
    }
}

#[test]
fn a_surviving_first_key_is_warned_of_and_a_store_without_the_key_does_not_open() {
    let mut net = network(true, 3, 3);
    net.run_to_epoch(2);
    net.restart(1);
    net.finalize(0, "signed with the stored key");
    assert_eq!(net[1].warnings, [Warning::KeyNotErased(id(1))]);
    assert!(!seeds(&net, 1, &TABLES).contains(signing_key(1).seed()));

    let empty = &mut MemoryStore::default();
    let opened = Validator::open(&net.genesis, &net[1].registry, stored(1, 0), empty, net.now);
    assert!(matches!(opened, Err(Error::NoKey(missing)) if missing == id(1)));
}

/// The epochs that have closed when the attack comes.
const OLD: u64 = 4;

/// A chain on which 0, 1 and 2 leave after epoch 2, and 3 stays on with 4 and 5.
fn chain_with_a_past(key_erasure: bool) -> Network {
    let mut net = network(key_erasure, 4, 6);
    net.run_to_epoch(2);
    net.finalize(0, restake(&net.genesis, &[0, 1, 2], &[4, 5]));
    net.run_to_epoch(OLD + 1);
    assert_eq!(members(net[0].validator().epoch()), [3, 4, 5]);
    net
}

/// The keys that a process would make from `seed` with the rig's entropy, however many it had made before.
fn descendants(seed: Seed) -> Vec<Seed> {
    let (mut entropy, mut found) = ([0; 32], vec![seed]);
    for _ in 0..=OLD {
        let mut mix = Hasher::new("next key");
        let context = mix.bytes(&entropy).finish();
        entropy = mix.bytes(b"next entropy").finish().0;
        found.extend(found.clone().into_iter().map(|s| SecretKey::from_seed(s).derive(&context)));
    }
    found
}

/// Secret keys by their public keys: every byte of every store, and what follows from the stored keys.
fn loot(net: &Network) -> BTreeMap<Seed, Seed> {
    let everyones = |tables: &'static [Table]| (0..6).flat_map(move |who| seeds(net, who, tables));
    let derived = everyones(&[Table::Keys]).flat_map(descendants);
    let all: BTreeSet<_> = everyones(&TABLES).chain(derived).collect();
    all.into_iter().map(|seed| (public(&seed), seed)).collect()
}

/// Offers a light client at the start of `epoch` another closing of it, which hands the chain to the
/// attacker. The listed keys that are in the `loot` sign first, and others make up the quorum.
fn rewrite(net: &Network, epoch: u64, loot: &BTreeMap<Seed, Seed>) -> Result<(), ExtendError> {
    let (mut client, mut log) = (LightClient::new(net.genesis.first_epoch().unwrap()), Tree::new());
    let mut sequence = Sequence(0);
    while client.epoch().number() < Epoch(epoch) {
        sequence = sequence.next();
        let real = net[3].validator().finalized(sequence, &net[3].disk).unwrap().unwrap();
        real.segment.ids().for_each(|id| log.push(id));
        let proof = log.prove_consistency(client.head().len).unwrap();
        client.update(&real.segment.certificate, &proof, real.succession.as_ref()).unwrap();
    }
    let old = client.epoch().clone();
    let steal = |key: &Seed| SecretKey::from_seed(*loot.get(key).unwrap_or(key));
    let keys: Vec<_> = listed(&old).iter().map(steal).collect();
    let stolen = |id: &ValidatorId| Some(keys[old.committee().member(id)?.index()].public());
    let impostors = old.sibling(old.number(), old.id(), old.members().clone().rekeyed(stolen));

    let members = old.members().clone().rekeyed(|_| Some(signing_key(STRANGER).public()));
    let next = Succession { members, protocol: Digest::default(), state: Digest::default() };
    log.push(batch("another history").ids()[0]);
    let (sequence, closing) = (sequence.next(), Some(next.digest()));
    let checkpoint = Checkpoint { epoch: old.number(), sequence, head: log.head(), closing };
    let mut collector = Collector::new(Round::Vote, &impostors, sequence);
    let mut signers: Vec<_> = keys.iter().zip(0..).collect();
    signers.sort_by_key(|(_, member)| !loot.contains_key(&listed(&old)[*member as usize]));
    let certificate = signers.into_iter().find_map(|(key, member)| {
        collector.add(MemberIndex(member), checkpoint.sign(Round::Vote, &old, key)).unwrap();
        collector.certify(&checkpoint)
    });
    let proof = log.prove_consistency(client.head().len).unwrap();
    client.update(&certificate.unwrap(), &proof, Some(&next))?;
    assert_eq!((client.head(), client.epoch().members()), (log.head(), &next.members));
    Ok(())
}

#[test]
fn every_byte_of_every_store_cannot_rewrite_a_closed_epoch() {
    let net = chain_with_a_past(true);
    let loot = loot(&net);
    for epoch in 1..=OLD {
        let (_, start) = &net[3].entered[epoch as usize - 1];
        assert!(listed(&start.epoch).iter().all(|key| !loot.contains_key(key)), "epoch {epoch}");
        assert_eq!(rewrite(&net, epoch, &loot), Err(CertificateError::BadSignature.into()));
    }
    // The search does find keys: those of the epoch that is still open.
    assert_eq!(rewrite(&net, OLD + 1, &loot), Ok(()));
}

#[test]
fn without_erasure_the_keys_that_validators_still_hold_rewrite_every_closed_epoch() {
    let net = chain_with_a_past(false);
    let held = net.up().map(|process| *process.options.identities[0].signing_key.seed());
    let loot = held.map(|seed| (public(&seed), seed)).collect();
    (1..=OLD).for_each(|epoch| assert_eq!(rewrite(&net, epoch, &loot), Ok(())));
}

#[test]
fn with_known_entropy_surviving_copies_of_the_first_keys_give_away_all_later_ones() {
    let net = chain_with_a_past(true);
    let derived = (0..6).map(|who| *signing_key(who).seed()).flat_map(descendants);
    let loot = derived.map(|seed| (public(&seed), seed)).collect();
    (1..=OLD).for_each(|epoch| assert_eq!(rewrite(&net, epoch, &loot), Ok(())));
}

#[test]
fn members_that_leave_while_their_announcements_are_lost_keep_no_quorum_of_old_keys() {
    let mut net = network(true, 4, 6);
    let first = net.genesis.first_epoch().unwrap();
    let finishes = [0, 1, 2, 3].map(|who| epoch_compiler::wire::finish(&first, &identity(who)));
    net.drop_frames(move |sent| match &sent.frame {
        Frame::Batch(batch) | Frame::Wanted(batch) => {
            batch.kind() == Kind::System && !finishes.contains(batch)
        }
        _ => false,
    });
    net.finalize(0, restake(&net.genesis, &[0, 1, 2, 3], &[4, 5]));
    net.run_for(2 * EPOCH);
    net.heal();
    net.run_to_epoch(OLD + 1);
    assert_eq!(members(net[0].validator().epoch()), [4, 5]);
    assert_eq!(rewrite(&net, 1, &loot(&net)), Err(CertificateError::BadSignature.into()));
}
