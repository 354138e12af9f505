//! A protocol's state, in the form in which a host stores it.
//!
//! [`Protocol::save`](crate::Protocol::save) turns a [`SavedState`] into a [`Saved`], and
//! [`Protocol::restore`](crate::Protocol::restore) turns it back.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::Batch;

/// A type that holds all that a protocol must remember across a restart. Equal states must encode to equal bytes, so use
/// ordered maps.
pub trait SavedState: Serialize + DeserializeOwned {
    /// The version of the type's encoding. Raise it whenever that changes.
    const VERSION: u32;

    /// Shows the host the batches in the state, always in the same order. The host has stored them already, so it saves
    /// only their digests. A batch that is not visited is copied into every save.
    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch));
}

/// An encoded [`SavedState`], with its batches beside it. A protocol that wraps another can put the other's `Saved` into
/// its own state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    version: u32,
    /// The state in postcard, with an empty batch in place of each of `batches`.
    #[serde(with = "log_core::bytes")]
    body: Vec<u8>,
    batches: Vec<Batch>,
}

impl Saved {
    /// Encodes `state`. `None` if postcard cannot encode it.
    pub fn new<T: SavedState>(mut state: T) -> Option<Self> {
        let mut batches = Vec::new();
        state.visit_batches(&mut |batch| batches.push(std::mem::take(batch)));
        Some(Self { version: T::VERSION, body: postcard::to_allocvec(&state).ok()?, batches })
    }

    /// Decodes the state. `None` if it has another version than `T`, or is not a `T`.
    pub fn read<T: SavedState>(&self) -> Option<T> {
        if self.version != T::VERSION {
            return None;
        }
        let (mut state, rest) = postcard::take_from_bytes::<T>(&self.body).ok()?;
        let (mut batches, mut has_enough) = (self.batches.iter(), true);
        state.visit_batches(&mut |hole| match batches.next() {
            Some(batch) => *hole = batch.clone(),
            None => has_enough = false,
        });
        (rest.is_empty() && has_enough && batches.next().is_none()).then_some(state)
    }

    /// Calls `visit` on each batch of the state, always in the same order.
    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.batches.iter_mut().for_each(visit);
    }

    /// Whether `other` is another state in the same encoding. States of different versions cannot be compared.
    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        self.version == other.version && self != other
    }
}
