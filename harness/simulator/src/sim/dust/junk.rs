//! The batches of the dust. Those of one size share a payload and differ in their anchor, so that a new one costs a
//! copy and no hash.

use std::collections::BTreeMap;

use certify::{Checkpoint, Epoch, Evidence, Guilt, Round, Sequence, Signature, Vote, Witness};
use epoch_compiler::wire::{self, Envelope};
use log_core::{Batch, ConsistencyProof, Digest, Head};
use stake::MemberIndex;

/// The start of a ledger transaction that nobody has signed. The filter drops it once it is ordered, so it takes room
/// in pools, blocks and journals, and the log that the simulator keeps in memory stays small.
const UNSIGNED: &[u8] = b"\xffledger\x01unsigned";
/// Anchors start here, past the end of any log, so that no batch expires.
const FIRST_ANCHOR: u64 = 1 << 40;
/// Messages name full batches from a stock of this many.
const STOCK: usize = 1024;
/// The most full batches that one message may name.
pub(super) const MAX_NAMED: usize = Envelope::MAX_PAYLOAD / Batch::MAX_SIZE;

pub(super) struct Junk {
    /// By the length of the payload.
    templates: BTreeMap<usize, Batch>,
    serial: u64,
    /// The digest of each batch of the stock that has been named. Its index gives its anchor.
    stock: Vec<Digest>,
    next_in_stock: usize,
}

impl Junk {
    pub fn new() -> Self {
        Self { templates: BTreeMap::new(), serial: 0, stock: Vec::new(), next_in_stock: 0 }
    }

    /// A batch of about `size` bytes that has not been made before.
    pub fn for_clients(&mut self, size: usize) -> Batch {
        self.serial += 1;
        self.anchored(size, STOCK as u64 + self.serial)
    }

    /// A new batch of about `size` bytes, with false evidence about `epoch`.
    pub fn for_system(&mut self, size: usize, epoch: Epoch) -> Batch {
        self.serial += 1;
        let (sequence, head) = (Sequence(self.serial), Head::empty());
        let checkpoint = Checkpoint { epoch, sequence, head, closing: None };
        let vote = (Round::Vote, Vote { checkpoint, signature: Signature([0; 64]) });
        let hashes = size.min(Batch::MAX_PAYLOAD - 1024) / size_of::<Digest>();
        let proof = ConsistencyProof { path: vec![Digest::default(); hashes] };
        let witness = Some(Witness { prefix: head, proof });
        let guilt = Guilt { signer: MemberIndex(0), votes: [vote; 2], witness };
        wire::evidence(Evidence::Guilt(Box::new(guilt)))
    }

    /// The digests of the next `count` batches of the stock.
    pub fn name(&mut self, count: usize) -> Vec<Digest> {
        let next = |_| {
            let index = self.next_in_stock;
            self.next_in_stock = (index + 1) % STOCK;
            if index == self.stock.len() {
                let digest = self.anchored(Batch::MAX_PAYLOAD, index as u64).digest();
                self.stock.push(digest);
            }
            self.stock[index]
        };
        (0..count).map(next).collect()
    }

    /// The batch of the stock with this digest.
    pub fn named(&mut self, digest: &Digest) -> Option<Batch> {
        let index = self.stock.iter().position(|named| named == digest)?;
        Some(self.anchored(Batch::MAX_PAYLOAD, index as u64))
    }

    fn anchored(&mut self, size: usize, number: u64) -> Batch {
        let len = size.clamp(UNSIGNED.len(), Batch::MAX_PAYLOAD);
        let template = self.templates.entry(len).or_insert_with(|| {
            let mut payload = UNSIGNED.to_vec();
            payload.resize(len, b'.');
            Batch::of_transactions(0, [payload]).expect("no payload is over the limit")
        });
        template.filter(FIRST_ANCHOR + number, |_, _| true)
    }
}
