//! Damages each of the store's files in many ways, before it opens and while it runs.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, sync::Arc, time::Duration};

use certify::Sequence;
use epoch_compiler::{Archive, Store, Table, Warning};
use log_core::Digest;

use super::chain::{EPOCH_LENGTH, Node};
use super::small::{self, Contents, HOME, SIZES, contents};
use super::{OWNER, is_thorough, key};
use crate::error::Error;
use crate::files::simulated::{Cut, Disk, Mount};
use crate::files::{Access, system};
use crate::store::{DiskStore, LARGE, REPAIR, SIGNER, blocks::BLOCK, sizes::Sizes};

pub const INDEX: &str = "data/index.redb";
pub const SUMS: &str = "data/index.sums";
/// The length of redb's header, which has fields that no checksum covers.
const INDEX_HEADER: u64 = 320;

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Removed,
    /// The file is cut short, or padded with zeros.
    Length(u64),
    FlippedBit(u64),
    ZeroedBlock(u64),
    /// One block holds what was meant for another.
    MisplacedBlock {
        from: u64,
        to: u64,
    },
}

impl Damage {
    /// Damage of each kind to the file's length, and to each of its blocks that is not all zeros.
    pub fn all_over(file: &Path, flips_per_block: usize) -> Vec<Self> {
        let bytes = system().read(file, u64::MAX).unwrap();
        let (len, block) = (bytes.len() as u64, BLOCK as u64);
        let lengths =
            [0, 1, block, 2 * block, len / block / 2 * block, len / 2, len - 1, len + block];
        let mut all: Vec<_> =
            lengths.into_iter().filter(|it| *it != len).map(Self::Length).collect();
        all.extend(len.checked_sub(block).map(Self::Length));
        let mut rng = fastrand::Rng::with_seed(len);
        let mut previous = None;
        for (start, bytes) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
            let Some(last) = bytes.iter().rposition(|byte| *byte != 0) else { continue };
            all.push(Self::ZeroedBlock(start));
            // A block's first bytes say how to read the rest.
            let spans = [last.min(15), last].into_iter().cycle().take(flips_per_block);
            all.extend(
                spans.map(|last| Self::FlippedBit(start * 8 + rng.u64(..last as u64 * 8 + 8))),
            );
            all.extend(
                previous.replace(start).map(|from| Self::MisplacedBlock { from, to: start }),
            );
        }
        all
    }

    pub fn apply(self, path: &Path) {
        let file = system().open(path, Access::Update).unwrap();
        let read = |offset, len| {
            let mut bytes = vec![0; len];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes).unwrap()
        };
        let done = match self {
            Self::Removed => system().remove(path),
            Self::Length(len) => file.set_len(len),
            Self::FlippedBit(bit) => {
                file.write_all_at(&[read(bit / 8, 1)[0] ^ (1 << (bit % 8))], bit / 8)
            }
            Self::ZeroedBlock(start) => file.write_all_at(&[0; BLOCK], start),
            Self::MisplacedBlock { from, to } => file.write_all_at(&read(from, BLOCK), to),
        };
        done.unwrap();
    }
}

pub fn path(name: &str) -> PathBuf {
    Path::new(HOME).join(name)
}

/// A store whose index has branch pages and free pages, with payloads, and with frames past the last flush.
pub fn filled(sizes: Sizes) -> (DiskStore, Contents) {
    DiskStore::init(HOME, OWNER.id).unwrap();
    let mut store = DiskStore::open_with(Path::new(HOME), OWNER, None, sizes).unwrap();
    for step in 0..6 {
        let records = if step < 4 { 30 } else { 2 };
        for number in 30 * step..30 * step + records {
            store.put(key(Table::Segments, number), vec![number as u8; 200].into()).unwrap();
        }
        store.put(key(Table::LogBatches, step / 3), vec![step as u8; LARGE].into()).unwrap();
        store.put(key(Table::Signer, step % 2), [step as u8].into()).unwrap();
        store.sync().unwrap();
    }
    let contents = contents(&store).unwrap();
    (store, contents)
}

#[track_caller]
pub fn assert_names_the_index_and_the_repair(error: Error, damage: Damage) {
    let text = error.to_string();
    let named = text.starts_with(path(INDEX).to_str().unwrap()) && text.ends_with(REPAIR);
    assert!(matches!(error, Error::Data(_)) && named, "{damage:?}: {text}");
}

#[test]
fn a_damaged_index_is_refused_unless_every_record_is_intact() {
    let (stride, flips_per_block) = if is_thorough() { (1, 60) } else { (7, 4) };
    for stopped_cleanly in [false, true] {
        let mount = Mount::new(Disk::default());
        let (mut store, expected) = filled(SIZES);
        if stopped_cleanly {
            store.flush().map(|()| drop(store)).unwrap();
        } else {
            mount.cut(Cut::LoseAll, store);
        }
        // The tenth byte holds redb's flags, one of which chooses between its last two commits.
        let header = (0..INDEX_HEADER * 8).step_by(stride).chain(72..80).map(Damage::FlippedBit);
        let all_over = Damage::all_over(&path(INDEX), flips_per_block);
        let (mut refused, mut refused_with_sums) = (0, 0);
        for damage in header.chain(all_over).chain([Damage::Removed]) {
            let trial = Mount::new(mount.disk());
            damage.apply(&path(INDEX));
            refused_with_sums += usize::from(is_refused_at_last(trial.disk(), &expected, damage));
            Damage::Removed.apply(&path(SUMS));
            let opened = small::open();
            trial.freeze();
            match opened {
                Ok(store) => assert!(contents(&store).unwrap() == expected, "{damage:?}"),
                Err(error) => {
                    assert_names_the_index_and_the_repair(error, damage);
                    refused += 1;
                }
            }
        }
        assert!(refused > 50 && refused_with_sums > 50, "{refused}, {refused_with_sums}");
    }
}

/// With its checksums a start reads little of the index, so it may be a read that finds the damage. From then
/// on the store must not open.
fn is_refused_at_last(disk: Disk, expected: &Contents, damage: Damage) -> bool {
    let _trial = Mount::new(disk);
    let error = match small::open().map(|store| contents(&store)) {
        Ok(Ok(found)) => {
            assert!(found == *expected, "{damage:?}");
            return false;
        }
        Ok(Err(cause)) => {
            assert_names_the_index_and_the_repair(Error::store(cause), damage);
            small::open().unwrap_err()
        }
        Err(error) => error,
    };
    assert_names_the_index_and_the_repair(error, damage);
    true
}

#[test]
fn a_refused_index_stays_refused_and_a_sound_copy_brings_everything_back() {
    let mount = Mount::new(Disk::default());
    let (store, expected) = filled(SIZES);
    mount.cut(Cut::LoseAll, store);
    let sound = system().read(&path(INDEX), u64::MAX).unwrap();
    for damage in [Damage::Length(0), Damage::Length(2 * BLOCK as u64), Damage::ZeroedBlock(0)] {
        let _trial = Mount::new(mount.disk());
        damage.apply(&path(INDEX));
        for _ in 0..2 {
            assert_names_the_index_and_the_repair(small::open().unwrap_err(), damage);
        }
        crate::files::replace(&path(INDEX), &sound, crate::files::PUBLIC).unwrap();
        assert!(contents(&small::open().unwrap()).unwrap() == expected);
    }
}

#[test]
fn damage_to_the_index_of_a_running_store_fails_a_read_or_a_flush_and_raises_the_alarm() {
    let uncached = Sizes { index_cache: 0, ..SIZES };
    let open = || DiskStore::open_with(Path::new(HOME), OWNER, None, uncached).unwrap();
    let mount = Mount::new(Disk::default());
    let (store, expected) = filled(uncached);
    drop(store);
    let damages = {
        let _trial = Mount::new(mount.disk());
        let _store = open();
        Damage::all_over(&path(INDEX), 2)
    };
    let (mut found_by_read, mut found_by_flush) = (0, 0);
    for (number, damage) in damages.into_iter().enumerate() {
        let _trial = Mount::new(mount.disk());
        let mut store = open();
        let alarmed = Arc::new(AtomicBool::new(false));
        let alarm = alarmed.clone();
        store.on_damage(move || alarm.store(true, Ordering::Relaxed));
        damage.apply(&path(INDEX));

        let rewrite = |store: &mut DiskStore| -> io::Result<()> {
            expected.iter().try_for_each(|(key, value)| store.put(*key, value.clone()))?;
            store.flush()
        };
        let flushed = if number % 3 == 0 { rewrite(&mut store) } else { Ok(()) };
        let count = if flushed.is_err() { &mut found_by_flush } else { &mut found_by_read };
        match flushed.and_then(|()| contents(&store.reader())) {
            Ok(found) => {
                assert!(found == expected && !alarmed.load(Ordering::Relaxed), "{damage:?}")
            }
            Err(cause) => {
                *count += 1;
                assert!(alarmed.load(Ordering::Relaxed), "{damage:?}: {cause}");
                for cause in [cause, store.flush().unwrap_err()] {
                    assert_names_the_index_and_the_repair(Error::store(cause), damage);
                }
            }
        }
    }
    assert!(found_by_read > 10 && found_by_flush > 10, "{found_by_read}, {found_by_flush}");
}

/// Steps until nothing is due, and returns the warnings.
fn settle(node: &mut Node, now: Duration) -> Result<Vec<Warning>, Error> {
    let mut warnings = Vec::new();
    while let Some(output) = node.step(now)? {
        warnings.extend(output.warnings);
    }
    warnings.retain(|warning| !matches!(warning, Warning::ShortEpochs { .. }));
    Ok(warnings)
}

fn log(node: &Node) -> Result<Vec<Digest>, Error> {
    let archive = Archive::new(&node.store, node.validator.sequence());
    let mut ids = Vec::new();
    for sequence in 1..=node.validator.sequence().0 {
        ids.extend(archive.finalized(Sequence(sequence))?.unwrap().segment.ids());
    }
    Ok(ids)
}

#[test]
fn damage_to_any_other_file_is_harmless_or_the_validator_says_so() {
    let mount = Mount::new(Disk::default());
    let mut node = Node::create();
    for transaction in [vec![1; LARGE], vec![2; 100], vec![3; LARGE], vec![4; 100]] {
        node.validator.submit(&transaction).unwrap();
        settle(&mut node, Duration::ZERO).unwrap();
    }
    // The write-ahead log must hold something that the index lacks, or no damage to it would matter.
    while node.store.reader.view.read().unflushed().is_empty() {
        node.validator.submit(&node.validator.head().root.0).unwrap();
        settle(&mut node, Duration::ZERO).unwrap();
    }
    let expected = log(&node).unwrap();
    mount.cut(Cut::LoseAll, node);
    let within = |folder| {
        system().list(&path(folder)).unwrap().into_iter().map(move |name| path(folder).join(name))
    };
    let files = within("data/payloads").chain(within("keys"));
    for file in files.chain([path("data/journal.wal"), path(SIGNER)]) {
        let mut noticed = 0;
        for damage in Damage::all_over(&file, 2).into_iter().chain([Damage::Removed]) {
            let trial = Mount::new(mount.disk());
            damage.apply(&file);
            let outcome = Node::open().and_then(|mut node| {
                // The key for the next epoch is missed only once that has begun.
                let mut warnings = settle(&mut node, Duration::ZERO)?;
                warnings.extend(settle(&mut node, EPOCH_LENGTH * 3 / 2)?);
                trial.freeze();
                Ok((warnings, log(&node)?))
            });
            use epoch_compiler::Error::{Damaged, NoKey};
            match outcome {
                Ok((warnings, log)) if warnings.is_empty() => {
                    assert!(log.starts_with(&expected), "{file:?}, {damage:?}");
                    continue;
                }
                Ok((_, log)) => {
                    assert!(log.iter().zip(&expected).all(|(a, b)| a == b), "{file:?}, {damage:?}")
                }
                Err(Error::Validator(Damaged(_) | NoKey(_))) => {}
                Err(Error::SignerRecord { path, .. } | Error::File { path, .. })
                    if path == file => {}
                Err(error) => panic!("{file:?}, {damage:?}: {error}"),
            }
            noticed += 1;
        }
        assert!(noticed > 0, "{file:?}");
    }
}
