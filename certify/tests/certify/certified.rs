use certify::*;
use log_core::{Digest, Head, Tree};

use crate::fixture::Fixture;

const IDS: [Digest; 3] = [Digest([1; 32]), Digest([2; 32]), Digest([3; 32])];

fn head(len: usize) -> Head {
    IDS[..len].iter().copied().collect::<Tree>().head()
}

fn succession(stakes: &[u128]) -> Succession {
    let members = Fixture::new(0, stakes).epoch.members().clone();
    Succession { members, protocol: Digest::default(), state: Digest::default() }
}

#[test]
fn a_log_is_certified_through_a_change_of_committee() {
    let (first, next) = (Fixture::new(0, &[1; 4]), succession(&[1, 1, 1, 1, 50]));
    let mut log = CertifiedLog::new(first.epoch.clone());
    assert!(log.completed());
    let closing = Checkpoint { head: head(2), closing: Some(next.digest()), ..first.checkpoint(2) };
    let second = Fixture {
        epoch: first.epoch.next_unverified(&closing, &next).unwrap(),
        keys: Fixture::new(0, &[1; 5]).keys,
    };
    let later = second.certify(&Checkpoint { head: head(3), ..second.checkpoint(3) });
    let skipping = log.extend(IDS, &later, None);
    assert!(matches!(skipping, Err(ExtendError::Certificate(CertificateError::WrongEpoch { .. }))));

    log.extend(IDS[..2].iter().copied(), &first.certify(&closing), Some(&next)).unwrap();
    assert!(log.completed());
    let by_the_old_committee = first.certify(&Checkpoint { head: head(3), ..first.checkpoint(3) });
    assert!(log.extend([IDS[2]], &by_the_old_committee, None).is_err());
    log.extend([IDS[2]], &later, None).unwrap();
    assert!(!log.completed());
    assert_eq!(log.head(), head(3));
    let prefixes = [0, 1, 2].map(|epoch| log.ep_prefix(Epoch(epoch)));
    assert_eq!(prefixes, [Some(head(0)), Some(head(2)), None]);
}

#[test]
fn a_mid_epoch_certificate_is_refused_as_the_closing() {
    let fixture = Fixture::new(0, &[1; 4]);
    let mut log = CertifiedLog::new(fixture.epoch.clone());
    let middle = fixture.certify(&Checkpoint { head: head(1), ..fixture.checkpoint(1) });
    assert_eq!(
        log.extend([IDS[0]], &middle, Some(&succession(&[1]))),
        Err(ExtendError::NotClosing)
    );
    assert!(fixture.epoch.next_unverified(middle.checkpoint(), &succession(&[1])).is_none());
    assert_eq!(log.head(), head(0));
}

#[test]
fn wrong_entries_successions_and_repeats_are_refused() {
    let (fixture, next) = (Fixture::new(0, &[1; 4]), succession(&[1]));
    let mut log = CertifiedLog::new(fixture.epoch.clone());
    let middle = fixture.certify(&Checkpoint { head: head(1), ..fixture.checkpoint(1) });
    assert!(matches!(log.extend([IDS[1]], &middle, None), Err(ExtendError::WrongEntries { .. })));
    log.extend([IDS[0]], &middle, None).unwrap();
    assert!(matches!(log.extend([], &middle, None), Err(ExtendError::Stale { .. })));

    let closing =
        Checkpoint { head: head(2), closing: Some(next.digest()), ..fixture.checkpoint(2) };
    for wrong in [None, Some(&succession(&[2]))] {
        let result = log.extend([IDS[1]], &fixture.certify(&closing), wrong);
        assert_eq!(result, Err(ExtendError::WrongSuccession));
    }
}
