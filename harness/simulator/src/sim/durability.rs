//! Checks that nothing leaves a correct process before the writes that it rests on are durable.
//!
//! A power cut at the wrong moment would also show such a fault, as a roll-back, a lost transaction or a second
//! signature. This check needs no such luck.

use certify::Sequence;
use epoch_compiler::{Packet, wire::Frame};
use log_core::Kind;

use super::{disk::Disk, driver::Released};
use crate::{Claim, Failure};

/// An output rests on every value that was put, and every secret that was erased, up to the end of its step.
pub(super) fn check_released(name: &str, released: &Released, disk: &Disk) -> Result<(), Failure> {
    if released.output.is_empty() || disk.is_durable(released.rests_on) {
        return Ok(());
    }
    Err(Claim::DurableFirst.failed(format!("{name} released a step's output before its sync")))
}

/// A packet that does not wait for the disk holds only clients' batches. Its header tells of no checkpoint after the last
/// that the process has `output`.
pub(super) fn check_early(name: &str, packet: &Packet, output: Sequence) -> Result<(), Failure> {
    let rests_on_nothing = |frame| match frame {
        Frame::Batch(batch) | Frame::Fetched(batch) | Frame::Wanted(batch) => {
            batch.kind() == Kind::Client
        }
        _ => false,
    };
    let is_harmless = packet.read().is_some_and(|(header, mut frames)| {
        header.sequence <= output && frames.all(rests_on_nothing)
    });
    is_harmless.then_some(()).ok_or_else(|| {
        Claim::DurableFirst
            .failed(format!("{name} sent more than clients' batches before its sync"))
    })
}

#[cfg(test)]
mod tests {
    use std::{num::NonZeroU64, time::Duration};

    use certify::ValidatorId;
    use epoch_compiler::{ChainId, wire::Header};
    use log_core::{Batch, Digest};

    use super::*;
    use crate::sim::disk::Flaw;
    use crate::{Catalog, Churn, EpochLength, Rate, Scenario, Simulator};

    /// The claims that fail on four validators whose disks are slow, and have this flaw.
    fn broken(seed: u64, crashes: f64, flaw: Option<Flaw>) -> Vec<Claim> {
        let mut scenario = Scenario {
            seed,
            validators: Some(4),
            churn: Churn::None,
            rate: Some(Rate::PerSecond(20)),
            epochs: NonZeroU64::new(2),
            epoch_length: Some(EpochLength::Exactly(Duration::from_secs(2))),
            ..Scenario::default()
        };
        scenario.faults.disk_latency = Some(Duration::from_millis(25));
        scenario.faults.crashes = crashes;
        let simulator = Simulator::new(&Catalog::reference());
        let report = simulator.run_prepared(&scenario, None, &mut drop, |run| {
            run.nodes.iter_mut().for_each(|node| node.disk.flaw = flaw);
        });
        report.unwrap().failures.into_iter().map(|failure| failure.claim).collect()
    }

    #[test]
    fn an_output_that_is_released_before_its_sync_is_caught_without_any_crash() {
        assert_eq!(broken(0, 0.0, None), []);
        assert_eq!(broken(0, 0.0, Some(Flaw::ReleasesEarly)).first(), Some(&Claim::DurableFirst));
    }

    #[test]
    fn power_cuts_catch_it_even_if_the_disk_claims_that_all_is_durable() {
        for seed in 0..4 {
            assert_eq!(broken(seed, 0.01, None), []);
            let broken = broken(seed, 0.01, Some(Flaw::ReleasesEarlyAndLies));
            assert!(!broken.is_empty() && !broken.contains(&Claim::DurableFirst), "{broken:?}");
        }
    }

    #[test]
    fn only_clients_batches_under_a_durable_header_may_go_early() {
        let clients = || Frame::Batch(Batch::of_transactions(0, ["one"]).unwrap());
        let system = Frame::Batch(Batch::of_system_entry(b"signed").unwrap());
        let cases = [(7, clients()), (8, clients()), (7, system), (7, Frame::Probe)];
        let passed = cases.map(|(sequence, last)| {
            let header = Header::new(&ChainId(Digest::default()), Sequence(sequence));
            let (id, bytes) = (ValidatorId([0; 32]), header.with(&[clients(), last]));
            check_early("v1", &Packet { from: id, to: id, bytes }, Sequence(7)).is_ok()
        });
        assert_eq!(passed, [true, false, false, false]);
    }
}
