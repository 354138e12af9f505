//! Blocks: what a leader proposes, usually filled from its [`Backlog`](super::Backlog).

use serde::{Deserialize, Serialize};

use crate::{Batch, Digest, Hasher};

/// A list of batches that is proposed and decided as one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block(pub Vec<Batch>);

impl Block {
    /// The most batches in a block.
    pub const MAX_BATCHES: usize = 512;
    /// The limit on the total [`Batch::size`] of a block's batches.
    pub const MAX_SIZE: usize = 4 * Batch::MAX_SIZE;

    /// The block with the longest prefix of `batches` that fits the limits.
    pub fn fill<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Self {
        let mut size = 0;
        let fitting = batches.into_iter().take(Self::MAX_BATCHES).take_while(|batch| {
            size += batch.size();
            size <= Self::MAX_SIZE
        });
        Self(fitting.cloned().collect())
    }

    /// Whether the block is within the limits. An empty block is.
    #[must_use]
    pub fn fits(&self) -> bool {
        self.0.len() <= Self::MAX_BATCHES
            && self.0.iter().map(Batch::size).sum::<usize>() <= Self::MAX_SIZE
    }

    /// Whether the block [fits](Self::fits) the limits and is not empty. For protocols whose leaders wait for a batch.
    #[must_use]
    pub fn is_valid(&self) -> bool {
        !self.0.is_empty() && self.fits()
    }

    /// The digest that identifies the block. Each call hashes the batches' digests.
    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("block");
        self.0.iter().for_each(|batch| _ = hasher.digest(&batch.digest()));
        hasher.finish()
    }

    /// Calls `visit` on each batch. Use it to implement [`Protocol::visit_batches`](crate::Protocol::visit_batches).
    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.0.iter_mut().for_each(visit);
    }
}
