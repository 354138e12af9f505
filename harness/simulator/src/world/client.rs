//! Makes the clients' transactions. Each encodes its process and its number, so that the checkers can recognise it in
//! the log.

use epoch_compiler::{Pipeline, Validator, ledger::Ledger};
use log_core::{Entry, Kind};

/// A transaction starts with its process in 16 bits and its number there in 48, scrambled so that one
/// which an attacker has mangled does not pass for another. The rest is filler.
pub(crate) const HEADER: usize = 8;
const FILLER: u8 = b'.';
/// Each is the other's inverse, modulo 2^64.
const SCRAMBLE: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xf1de_83e1_9937_733d];

/// A process that takes transactions, however it is driven.
#[doc(hidden)]
pub trait Submit {
    fn validator(&self) -> &Validator<Ledger>;
    /// Returns false if the transaction is refused at once.
    fn submit(&mut self, transaction: &[u8]) -> bool;
}

impl Submit for Validator<Ledger> {
    fn validator(&self) -> &Self {
        self
    }

    fn submit(&mut self, transaction: &[u8]) -> bool {
        Validator::submit(self, transaction).is_ok()
    }
}

impl Submit for Pipeline<Ledger> {
    fn validator(&self) -> &Validator<Ledger> {
        Pipeline::validator(self)
    }

    fn submit(&mut self, transaction: &[u8]) -> bool {
        Pipeline::submit(self, self.ingress().check(vec![transaction])) == 1
    }
}

/// The clients of one process.
#[doc(hidden)]
pub struct Client {
    /// Buffers that are reused for the next transactions.
    next: Vec<Vec<u8>>,
    size: usize,
    header: u64,
}

impl Client {
    pub fn new(process: usize, size: usize) -> Self {
        Self { next: Vec::new(), size, header: (process as u64) << 48 }
    }

    /// Submits the next transaction, and returns whether it was taken.
    pub(crate) fn submit(&mut self, process: &mut impl Submit) -> bool {
        let is_taken = process.submit(&self.prepare(1)[0]);
        self.header += u64::from(is_taken);
        is_taken
    }

    /// Submits the next `count` transactions, and returns how many were taken before the pool was full.
    pub fn submit_many(&mut self, count: usize, pipeline: &mut Pipeline<Ledger>) -> usize {
        let taken = pipeline.submit(pipeline.ingress().check(self.prepare(count).iter().collect()));
        self.header += taken as u64;
        taken
    }

    fn prepare(&mut self, count: usize) -> &[Vec<u8>] {
        self.next.resize_with(count.max(self.next.len()), || vec![FILLER; self.size]);
        for (transaction, header) in self.next[..count].iter_mut().zip(self.header..) {
            transaction[..HEADER].copy_from_slice(&scramble(header, SCRAMBLE[0]).to_be_bytes());
        }
        &self.next[..count]
    }
}

fn scramble(word: u64, factor: u64) -> u64 {
    (!word).wrapping_mul(factor).swap_bytes().wrapping_mul(factor) ^ u64::MAX
}

/// The process and number that an entry's header names. Other entries name none that exists.
#[doc(hidden)]
pub fn identify(entry: Entry<'_>) -> Option<(usize, usize)> {
    let header = scramble(u64::from_be_bytes(*entry.payload.first_chunk()?), SCRAMBLE[1]);
    (entry.kind == Kind::Client)
        .then_some(((header >> 48) as usize, (header & ((1 << 48) - 1)) as usize))
}

/// Whether what follows the header is as a client of this `size` made it.
pub(crate) fn is_intact(entry: Entry<'_>, size: usize) -> bool {
    entry.payload.len() == size
        && entry.payload[HEADER..].iter().fold(0, |odd, byte| odd | (byte ^ FILLER)) == 0
}
