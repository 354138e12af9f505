//! Makes changes durable, a group at a time.
//!
//! A *group* is every change that has been made since the last one, however many steps that took. Its large values go to
//! the [payload files](super::payloads), then it becomes one frame of the [write-ahead log](super::wal), and then
//! [`signer.record`](super::signer) follows.

use std::io;

use super::change::{Change, Value};
use super::indexer::{Flush, Indexer};
use super::signer::{SignerFile, Slots};
use super::{LARGE, failure::Failure, index::Meta, payloads::Payloads};
use super::{sizes::Sizes, view::Reader, wal::Wal};

/// Only a flush removes payload files, so this limits how long unused ones stay on the disk.
const MAX_PAYLOAD_FILES_PER_FLUSH: u64 = 2;

/// Where a group ends.
pub(super) struct Group {
    /// The number of the first change that is not in it.
    pub end: u64,
    /// The signer's table after it.
    pub slots: Slots,
    /// Whether `signer.record` must hold that table durably too.
    pub syncs_signer: bool,
}

pub(super) struct Writer {
    sizes: Sizes,
    reader: Reader,
    /// Its `serial` is that of the last group, and its `file` that of the last flush.
    meta: Meta,
    wal: Wal,
    payloads: Payloads,
    signer: SignerFile,
    /// The changes before this number are durable.
    durable: u64,
    /// A flush has been asked for of the changes before this number.
    flushing: u64,
}

impl Writer {
    /// The changes that `reader` shows must be durable already.
    pub fn new(
        sizes: Sizes,
        reader: Reader,
        meta: Meta,
        (wal, payloads, signer): (Wal, Payloads, SignerFile),
    ) -> Self {
        let durable = reader.view.read().unflushed().end;
        Self { sizes, reader, meta, wal, payloads, signer, durable, flushing: 0 }
    }

    /// The serial number of the last group.
    pub fn serial(&self) -> u64 {
        self.meta.serial
    }

    /// Makes a group durable as one frame, and asks for a flush if one is due. If the write-ahead log has no room, it waits
    /// for a flush instead.
    pub fn commit(&mut self, group: Group, indexer: &Indexer, failure: &Failure) -> io::Result<()> {
        if group.end == self.durable {
            return self.note_durable(group, self.meta.serial);
        }
        let mut frame = Vec::new();
        for change in self.write_payloads(group.end)? {
            postcard::to_io(&change, &mut frame).map_err(io::Error::other)?;
        }
        if !self.wal.has_room(&frame) {
            return self.start_over(group, self.meta.serial + 1, indexer, failure);
        }
        let was_nearly_full = self.wal.is_nearly_full();
        self.wal.commit(self.meta.serial + 1, &frame)?;
        self.note_durable(group, self.meta.serial + 1)?;
        // A flush just before the log is full leaves little for the one that everything must wait for.
        if self.wal.is_nearly_full() != was_nearly_full
            || self.durable - self.flushing >= self.sizes.changes_per_flush
            || self.payloads.current() >= self.meta.file + MAX_PAYLOAD_FILES_PER_FLUSH
        {
            self.request_flush(self.durable, self.meta.serial, indexer);
        }
        Ok(())
    }

    /// Makes a group durable in the index, with all before it, and gives it this serial number. No frame may have a higher one.
    pub fn flush(
        &mut self,
        group: Group,
        serial: u64,
        indexer: &Indexer,
        failure: &Failure,
    ) -> io::Result<()> {
        self.write_payloads(group.end)?;
        self.start_over(group, serial, indexer, failure)
    }

    /// Makes the large values of the changes up to `end` durable, and returns those changes as a frame has them. They come
    /// first, so that a durable frame never points at bytes that are not.
    fn write_payloads(&mut self, end: u64) -> io::Result<Vec<Change>> {
        let mut changes = self.reader.view.read().changes(self.durable..end);
        let mut moved = Vec::new();
        for (change, number) in changes.iter_mut().zip(self.durable..) {
            if let Change::Put(_, value) = change
                && let Value::Inline(bytes) = value
                && bytes.len() >= LARGE
            {
                let place = self.payloads.put(bytes)?;
                moved.push((number, place));
                *value = Value::Payload(place);
            }
        }
        self.payloads.fsync()?;
        if !moved.is_empty() {
            let mut view = self.reader.view.write();
            moved.into_iter().for_each(|(number, place)| view.move_to_file(number, place));
        }
        Ok(changes)
    }

    /// Flushes a group whose payloads are durable, and starts the write-ahead log over.
    fn start_over(
        &mut self,
        group: Group,
        serial: u64,
        indexer: &Indexer,
        failure: &Failure,
    ) -> io::Result<()> {
        self.request_flush(group.end, serial, indexer);
        indexer.run(failure)?;
        self.wal.rewind();
        self.note_durable(group, serial)?;
        // This keeps the data from getting more than one write-ahead log ahead of the record.
        self.signer.fsync()
    }

    fn request_flush(&mut self, end: u64, serial: u64, indexer: &Indexer) {
        self.flushing = end;
        self.meta.file = self.payloads.current();
        let meta = Meta { serial, ..self.meta };
        indexer.request(Flush { end, meta, open_files: self.payloads.open_files() });
    }

    fn note_durable(&mut self, group: Group, serial: u64) -> io::Result<()> {
        self.durable = group.end;
        self.meta.serial = serial;
        self.signer.advance(serial, group.slots)?;
        if group.syncs_signer && self.signer.has_unsynced_slots() {
            self.signer.fsync()?;
        }
        Ok(())
    }
}
