//! The workload's client transactions.

use epoch_compiler::{Refusal, Validator, ledger::Ledger};
use log_core::{Entry, Kind};

/// A transaction starts with its process in two bytes and its number there in six.
pub(crate) const HEADER: usize = 8;

/// The clients of one process.
pub(crate) struct Client {
    /// The next transaction.
    bytes: Vec<u8>,
    header: u64,
}

impl Client {
    pub fn new(process: usize, size: usize) -> Self {
        Self { bytes: vec![0x2e; size], header: (process as u64) << 48 }
    }

    pub fn submit(&mut self, validator: &mut Validator<Ledger>) -> Result<(), Refusal> {
        self.bytes[..HEADER].copy_from_slice(&self.header.to_be_bytes());
        validator.submit(&self.bytes).map(|_| self.header += 1)
    }
}

/// The process and number that an entry's header names. Other entries name no process that exists.
pub(crate) fn identify(entry: Entry<'_>) -> Option<(usize, usize)> {
    let header = u64::from_be_bytes(*entry.payload.first_chunk()?);
    (entry.kind == Kind::Client)
        .then_some(((header >> 48) as usize, (header & ((1 << 48) - 1)) as usize))
}
