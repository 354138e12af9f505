//! Workloads on the index and the checksums of its pages.

use std::{io, ops::Range, path::Path, rc::Rc};

use epoch_compiler::{Key, Table};

use super::super::{key, small::SIZES};
use super::sweep::{Outcome, Promise, Run, ensure};
use crate::files::{self, Access, simulated::Mount};
use crate::store::change::{Change, Value};
use crate::store::index::{Index, Meta};
use crate::store::view::Recent;

const INDEX: &str = "/index.redb";
const SUMS: &str = "/index.sums";
/// The records after each flush. The file grows for the second, and shrinks when it is closed after the last.
const RECORDS: [Range<u64>; 4] = [0..0, 0..2, 0..6, 5..6];

fn value(number: u64) -> Vec<u8> {
    vec![number as u8 + 1; 5000]
}

fn open() -> io::Result<(Index, Meta)> {
    Index::open(Path::new(INDEX), SIZES)
}

fn flush(index: &Index, meta: Meta, serial: u64) -> io::Result<()> {
    let removal = Change::Remove(key(Table::Segments, 0), key(Table::Segments, 99));
    let put =
        |number| Change::Put(key(Table::Segments, number), Value::Inline(value(number).into()));
    let recent: Recent =
        [removal].into_iter().chain(RECORDS[serial as usize].clone().map(put)).collect();
    index.flush(&recent, Meta { serial, ..meta }).map(drop)
}

/// The start of the checksums, with the salt that changes whenever the whole index is verified.
fn salt() -> Option<Vec<u8>> {
    files::read_if_present(Path::new(SUMS), 25).unwrap()
}

fn index_len() -> u64 {
    files::system().open(Path::new(INDEX), Access::Read).unwrap().len().unwrap()
}

/// The index opens as it was at one of these flushes, with every record readable.
#[derive(Clone)]
struct Readable {
    serials: Range<u64>,
    /// If this is set, the checksums must be the ones with this salt.
    salt: Option<Vec<u8>>,
}

impl Promise for Readable {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        let (index, Meta { serial, .. }) = open()?;
        mount.freeze();
        ensure(self.serials.contains(&serial), || format!("it is at flush {serial}"))?;
        ensure(self.salt.is_none() || self.salt == salt(), || "it was verified in full".into())?;
        let flushed = index.flushed()?;
        let keys = flushed.keys(&Key::span(Table::Segments, 0..=99))?;
        let numbers = keys.iter().map(|key| key.number);
        ensure(numbers.eq(RECORDS[serial as usize].clone()), || format!("it has {keys:?}"))?;
        for key in keys {
            let found = flushed.get(&key)?;
            let is_right = matches!(found, Some(Value::Inline(it)) if *it == value(key.number));
            ensure(is_right, || format!("{key:?} has another value"))?;
        }
        Ok(Rc::new(Self { serials: serial..serial + 1, ..self.clone() }))
    }
}

/// An index that has had its first flush, and is durable with its checksums.
fn existing() {
    let (index, meta) = open().unwrap();
    flush(&index, meta, 1).unwrap();
    drop(index);
    drop(open().unwrap());
}

pub fn restarting(run: &mut Run) {
    existing();
    let salt = salt();
    let promise = |serials| Rc::new(Readable { serials, salt: salt.clone() });
    let (index, meta) = run.during(promise(1..2), open).unwrap();
    let first_len = index_len();
    for serial in 2..4 {
        run.during(promise(serial - 1..serial + 1), || flush(&index, meta, serial)).unwrap();
    }
    let greatest_len = index_len();
    run.during(promise(3..4), || drop(index));
    run.now(promise(3..4));
    assert!(first_len < greatest_len && index_len() < greatest_len);
}

/// As after a run of the first release, the checksums are those of an earlier commit.
pub fn stale_checksums(run: &mut Run) {
    existing();
    let stale = files::system().read(Path::new(SUMS), u64::MAX).unwrap();
    open().and_then(|(index, meta)| flush(&index, meta, 2)).unwrap();
    files::replace(Path::new(SUMS), &stale, files::PUBLIC).unwrap();
    let promise = Rc::new(Readable { serials: 2..4, salt: None });
    let (index, meta) = run.during(promise.clone(), open).unwrap();
    run.during(promise, || flush(&index, meta, 3)).unwrap();
    run.now(Rc::new(Readable { serials: 3..4, salt: salt() }));
}

/// The damaged record is never read.
struct Refused;

impl Refused {
    fn read(mount: Option<&Mount>) -> io::Result<Option<Value>> {
        let (index, _) = open()?;
        mount.inspect(|mount| mount.freeze());
        index.flushed()?.get(&key(Table::Segments, 1))
    }
}

impl Promise for Refused {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        let refusal = Self::read(Some(mount)).err().ok_or("the damaged record was read")?;
        ensure(refusal.kind() == io::ErrorKind::InvalidData, || refusal.to_string())?;
        Ok(Rc::new(Self))
    }
}

/// The second start takes checksums of the damaged pages, before redb finds that they are damaged.
pub fn finding_damage(run: &mut Run) {
    existing();
    let mut bytes = files::system().read(Path::new(INDEX), u64::MAX).unwrap();
    for page in bytes.chunks_mut(4096).filter(|page| page[1000..1100] == value(1)[..100]) {
        page[1000] ^= 1;
    }
    files::replace(Path::new(INDEX), &bytes, files::PUBLIC).unwrap();
    for _ in 0..2 {
        assert!(run.during(Rc::new(Refused), || Refused::read(None)).is_err());
    }
    run.now(Rc::new(Refused));
}
