use super::*;
use crate::fixture::{Fixture, checkpoint};
use crate::{Records, Store};

const EPOCH: Epoch = Epoch(2);

fn record_key(number: u64) -> Key {
    Key::at(Table::Journal, EPOCH.0, number.into())
}

/// A store with three journal records. The signer's record counts all but the last, as after a crash in mid-step.
fn written() -> Fixture {
    let mut fixture = Fixture::default();
    fixture.step(|io| {
        let mut journal = Journal::open(EPOCH, &io.disk).unwrap().unwrap();
        for seconds in 0..3 {
            journal
                .update_signer_record(Some((checkpoint(1, 1), Digest([7; 32]))), &mut io.disk)
                .unwrap();
            let (time, events, outputs) =
                (Duration::from_secs(seconds), Vec::new(), Digest::default());
            journal.append(&Record { time, events, outputs }, &mut io.disk).unwrap();
        }
    });
    fixture
}

/// Reads the journal of `epoch` to its end, and gives the time of each record.
fn read(fixture: &mut Fixture, epoch: Epoch) -> Result<Vec<u64>, Damage> {
    fixture.step(|io| {
        let mut journal = Journal::open(epoch, &io.disk).unwrap()?;
        let records = std::iter::from_fn(|| journal.next(&io.disk).unwrap());
        let times = records.map(|(_, record)| record.time.as_secs()).collect();
        journal.check(&io.disk).unwrap().map(|()| times)
    })
}

fn tear(fixture: &mut Fixture, key: Key) {
    let value = fixture.store.get(&key).unwrap().unwrap();
    fixture.store.put(key, value[..value.len() / 2].into()).unwrap();
}

#[test]
fn it_gives_back_its_records_and_the_last_draft_and_the_next_epoch_starts_empty() {
    let mut fixture = written();
    assert_eq!(read(&mut fixture, EPOCH), Ok(vec![0, 1, 2]));
    assert_eq!(read(&mut fixture, EPOCH.next()), Ok(vec![]));
    let drafted = [EPOCH, EPOCH.next()]
        .map(|epoch| fixture.step(|io| Journal::open(epoch, &io.disk).unwrap().unwrap().drafted()));
    assert_eq!(drafted, [Some((checkpoint(1, 1), Digest([7; 32]))), None]);
}

#[test]
fn a_torn_record_is_damage_only_if_the_signers_record_counts_it() {
    let mut fixture = written();
    tear(&mut fixture, record_key(2));
    assert_eq!(read(&mut fixture, EPOCH), Ok(vec![0, 1]));
    tear(&mut fixture, record_key(1));
    assert_eq!(read(&mut fixture, EPOCH), Err(Damage::ShortJournal { found: 1, expected: 2 }));
}

#[test]
fn one_torn_copy_of_the_signers_record_is_survived_and_two_are_not() {
    let mut fixture = written();
    tear(&mut fixture, Key::at(Table::Signer, 1, 0));
    assert_eq!(read(&mut fixture, EPOCH), Ok(vec![0, 1, 2]));
    tear(&mut fixture, Key::at(Table::Signer, 0, 0));
    assert_eq!(read(&mut fixture, EPOCH), Err(Damage::NoSignerRecord));
}

#[test]
fn nothing_may_be_signed_in_an_epoch_before_that_of_the_signers_record() {
    assert_eq!(read(&mut written(), Epoch(1)), Err(Damage::SignedLater(EPOCH)));
}
