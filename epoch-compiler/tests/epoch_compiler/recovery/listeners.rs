//! The broadcasts under version 2 of the rules. The relayers of the usual cast are the three faulty members and member 0,
//! which is the first of four equals. Members 1 to 3 listen.

use std::time::Duration;

use certify::{EpochCommittee, Fork, Verdict};
use epoch_compiler::{ChainRules, EpochLength, Genesis, ledger::Ledger};

use super::plot::{self, CORRECT, FAULTY, MOMENT, STAKES, seat, testimony};
use crate::rig::*;

const DELTA_PRIME: Duration = DELTA.saturating_mul(20);
const ROUND: Duration = DELTA_PRIME.saturating_mul(4);
const RELAYER: usize = 0;
const LISTENER: usize = 2;
/// A faulty listener, whose seat is as light as can be.
const SLIVER: usize = 7;

fn chain(rules: ChainRules) -> Genesis<Ledger> {
    let stakes = [&STAKES.map(|stake| stake * 1_000_000)[..], &[4000]].concat();
    let mut genesis = genesis(&stakes).with_rules(rules);
    genesis.params.eaac = Some(DELTA_PRIME);
    genesis.params.epoch_length = EpochLength::Exactly(EPOCH * 2);
    genesis
}

/// The correct members, who hold a proof from time zero on, with the epoch and a proof that also names member 6.
fn halted(mut net: Network) -> (Network, EpochCommittee, Fork) {
    FAULTY.iter().for_each(|who| net[*who].stop());
    let epoch = plot::current(&net);
    let (proof, wider) = (plot::fork(&net, &epoch), plot::wider_fork(&net, &epoch));
    plot::release(&mut net, Duration::ZERO, &CORRECT, &proof);
    (net, epoch, wider)
}

/// Runs until the correct members have restarted the chain, and returns the one verdict that they have signed.
#[track_caller]
fn verdict(net: &mut Network, epoch: &EpochCommittee) -> Verdict {
    net.run_until(|net| net.up().all(|process| process.recoveries().len() == 1));
    assert_eq!(plot::assented(net, epoch).len(), 1);
    net[0].recoveries().remove(0).verdict
}

/// Whether a value with these signers counts, if it reaches only the member `to`, `at` that time.
fn counts(signers: &[usize], to: usize, at: Duration) -> bool {
    let (mut net, epoch, wider) = halted(Network::new(chain(ChainRules::V2), STAKES.len()));
    // Whatever is passed on takes as long as it may.
    net.delay = |_, _| DELTA_PRIME - MOMENT;
    plot::testify(&mut net, at, &[to], testimony(&epoch, &wider, true, signers));
    verdict(&mut net, &epoch).accused().contains(&seat(&epoch, 6))
}

#[test]
fn a_value_counts_for_all_or_for_none_at_the_end_of_each_deadline() {
    for (signers, round) in [(&[SLIVER][..], 0), (&[4], 1), (&[SLIVER, 5, 4], 2), (&[6, 5, 4], 3)] {
        for (to, grace) in [(LISTENER, Duration::ZERO), (RELAYER, ROUND / 2)] {
            let deadline = ROUND * round + grace;
            assert!(counts(signers, to, deadline), "{signers:?} to {to}");
            assert!(!counts(signers, to, deadline + MOMENT), "{signers:?} to {to}");
        }
    }
}

#[test]
fn a_listeners_signature_or_a_repeated_one_buys_no_time_and_spoils_the_value() {
    for signers in [&[4, SLIVER][..], &[4, 4], &[SLIVER, SLIVER]] {
        assert!(!counts(signers, RELAYER, MOMENT), "{signers:?}");
    }
}

#[test]
fn a_process_with_a_relayers_seat_and_a_listeners_passes_its_listeners_value_on() {
    let processes = [&[0, 1][..], &[2], &[3]].map(options);
    let mut net = Network::of(chain(ChainRules::V2), processes);
    let epoch = plot::current(&net);
    let certificate = |root, signers: &[usize]| {
        plot::stray_with(signing_key, &epoch, certify::Round::Vote, root, signers)
    };
    let proof = Fork::new(certificate(1, &[0, 1, 4, 5]), certificate(2, &[2, 3, 4, 5]));
    plot::release(&mut net, Duration::ZERO, &CORRECT, &proof);
    // Without member 1's word, the listeners would count too few that say "timely".
    assert!(verdict(&mut net, &epoch).restart.is_some());
}

#[test]
fn the_length_of_a_recovery_depends_on_dust_only_under_version_1() {
    let length = |rules, dust| {
        let mut genesis = chain(rules);
        seat_dust(&mut genesis, dust, 4000);
        let (mut net, epoch, _) = halted(Network::new(genesis, STAKES.len()));
        assert_eq!(epoch.committee().size(), STAKES.len() + 1 + dust);
        verdict(&mut net, &epoch);
        net.now.as_millis() / DELTA_PRIME.as_millis()
    };
    assert_eq!([0, 15].map(|dust| length(ChainRules::V1, dust)), [14, 44]);
    assert_eq!([0, 15, 200].map(|dust| length(ChainRules::V2, dust)), [16; 3]);
}
