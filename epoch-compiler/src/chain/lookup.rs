//! The hash table with which the [`window`](super::window) finds the position of an id.
//!
//! The table is far larger than a CPU cache, so it is designed to touch about one cache line for each entry. Nothing is
//! ever removed: a slot counts as free again once the position in it has left the window.

use std::ops::Range;

const SLOTS_PER_BUCKET: usize = 7;
/// The table doubles when its buckets hold more than this many entries on average.
const MAX_LOAD: usize = 5;
/// A slot holds this many low bits of a position, under the high bits of its hash.
const POSITION_BITS: u32 = 48;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;

/// One cache line of the table.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bucket {
    slots: [u64; SLOTS_PER_BUCKET],
    /// The last position that found this bucket full and overflowed into the next. A search has to go on to the next
    /// bucket only while this position is live.
    spilled: u64,
}

impl Bucket {
    /// A mask with a bit set for each slot that passes `test`. It uses arithmetic in place of a loop that stops early,
    /// because the CPU would mispredict that loop's branches.
    fn mask(&self, test: impl Fn(u64) -> bool) -> u32 {
        self.slots.iter().rfold(0, |mask, slot| mask << 1 | u32::from(test(*slot)))
    }
}

/// Maps hashes to positions in the log. Each call is given `live`, the range of positions that are in the window. That
/// range may only move forward.
pub(super) struct Lookup(Vec<Bucket>);

/// The full position that a slot holds, or `None` if it is outside `live`, which means that the slot is free.
fn position(slot: u64, live: &Range<u64>) -> Option<u64> {
    Some(live.start + (slot.wrapping_sub(live.start) & POSITION_MASK))
        .filter(|position| *position < live.end)
}

impl Lookup {
    /// An empty table with room for `live`.
    pub fn new(live: &Range<u64>) -> Self {
        let (free, entries) = (live.start.wrapping_sub(1), (live.end - live.start) as usize);
        Self(vec![
            Bucket { slots: [free; SLOTS_PER_BUCKET], spilled: free };
            entries.div_ceil(MAX_LOAD).next_power_of_two()
        ])
    }

    pub fn has_room(&self, live: &Range<u64>) -> bool {
        live.end - live.start <= (self.0.len() * MAX_LOAD) as u64
    }

    /// Loads the buckets of these hashes into the CPU cache. The cache misses overlap, which is several times as fast
    /// as taking them one by one.
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        // A search often goes on to the next bucket.
        let places = hashes.flat_map(|hash| [self.home(hash), self.home(hash.wrapping_add(1))]);
        std::hint::black_box(places.fold(0, |sum, place| sum ^ self.0[place].spilled));
    }

    /// The latest position with this hash that `matches` accepts.
    pub fn find(&self, hash: u64, live: &Range<u64>, matches: impl Fn(u64) -> bool) -> Option<u64> {
        let mut latest = None;
        for bucket in self.probe_order(hash).map(|place| &self.0[place]) {
            let alike = bucket.mask(|slot| (slot ^ hash) >> POSITION_BITS == 0);
            if alike != 0 {
                let slots = (0..SLOTS_PER_BUCKET).filter(|index| alike >> index & 1 == 1);
                let positions = slots.filter_map(|index| position(bucket.slots[index], live));
                latest = latest.max(positions.filter(|at| matches(*at)).max());
            }
            if position(bucket.spilled, live).is_none() {
                break;
            }
        }
        latest
    }

    /// Records that the last position of `live` has this hash. The table must have room for `live`.
    pub fn insert(&mut self, hash: u64, live: &Range<u64>) {
        let last = live.end - 1;
        for place in self.probe_order(hash) {
            let bucket = &mut self.0[place];
            let first_free = bucket.mask(|slot| position(slot, live).is_none()).trailing_zeros();
            if let Some(free) = bucket.slots.get_mut(first_free as usize) {
                *free = hash & !POSITION_MASK | last & POSITION_MASK;
                return;
            }
            bucket.spilled = last;
        }
    }

    fn home(&self, hash: u64) -> usize {
        hash as usize & (self.0.len() - 1)
    }

    /// The index of every bucket, in the order in which they are tried for this hash (linear probing).
    fn probe_order(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let (home, len) = (self.home(hash), self.0.len());
        (home..home + len).map(move |place| place & (len - 1))
    }
}
