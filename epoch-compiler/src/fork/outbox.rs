//! Repeats what a process has to say about one fork, until each peer has acknowledged it.
//!
//! A member relays up to two testimonies of every other member, and each holds two certificates. Sent all at once, they
//! would overflow the driver's queues, and a silent peer would be sent all of them again and again. So each peer has a
//! window of unacknowledged bytes, which grows as it answers and shrinks when it does not.

use std::collections::{BTreeMap, BTreeSet};

use certify::{EpochCommittee, ValidatorId};
use log_core::Digest;
use stake::MemberIndex;

use crate::net::{peers::Peers, wire::Frame};
use crate::{io::Io, sizes::encoded_size, timing::Retry};

const MIN_WINDOW: usize = 64 << 10;
const MAX_WINDOW: usize = 4 << 20;

/// Who must get a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    /// The members of the forked epoch that relay testimony.
    Relayers,
    /// The members of the forked epoch.
    Members,
    /// The members of the forked epoch, and every other peer.
    Everyone,
}

#[derive(Default)]
pub(super) struct Outbox {
    items: Vec<Item>,
    /// The index of each item, by the digest that acknowledges it.
    indices: BTreeMap<Digest, usize>,
    deliveries: BTreeMap<ValidatorId, Delivery>,
    /// Whether some peer may have a frame waiting and room for it.
    may_send: bool,
}

struct Item {
    frame: Frame,
    size: usize,
    audience: Audience,
}

/// How far the items have got to one peer.
struct Delivery {
    acknowledged: BTreeSet<usize>,
    /// The first item that has not been sent since the last timeout.
    next: usize,
    /// The bytes that have been sent since then and are not acknowledged.
    in_flight: usize,
    window: usize,
    retry: Retry,
}

impl Outbox {
    /// Adds a frame, which a `Noted` with this digest acknowledges.
    pub fn push(&mut self, digest: Digest, frame: Frame, audience: Audience) {
        if !self.indices.contains_key(&digest) {
            self.indices.insert(digest, self.items.len());
            self.items.push(Item { size: encoded_size(&frame), frame, audience });
            self.may_send = true;
        }
    }

    pub fn acknowledge(&mut self, digest: &Digest, from: &ValidatorId, io: &Io) {
        let Some((&index, delivery)) = self.indices.get(digest).zip(self.deliveries.get_mut(from))
        else {
            return;
        };
        if delivery.acknowledged.insert(index) {
            let size = self.items[index].size;
            if index < delivery.next {
                delivery.in_flight = delivery.in_flight.saturating_sub(size);
            }
            delivery.window = (delivery.window + size).min(MAX_WINDOW);
            delivery.retry = Retry::start(io.clock);
            self.may_send = true;
        }
    }

    /// Starts again with each peer that has stopped acknowledging, and looks for new peers.
    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        self.deliveries.retain(|id, _| peers.knows(id));
        for delivery in self.deliveries.values_mut() {
            if delivery.in_flight > 0 && io.retry(&mut delivery.retry) {
                delivery.next = 0;
                delivery.in_flight = 0;
                delivery.window = MIN_WINDOW;
            }
        }
        self.may_send = !self.items.is_empty();
    }

    /// Sends each peer as much as its window allows.
    pub fn flush(
        &mut self,
        epoch: &EpochCommittee,
        is_relayer: impl Fn(MemberIndex) -> bool,
        peers: &Peers,
        io: &mut Io,
    ) {
        if !std::mem::take(&mut self.may_send) {
            return;
        }
        for id in peers.ids() {
            let member = epoch.committee().member(&id);
            let delivery = self.deliveries.entry(id).or_insert_with(|| Delivery {
                acknowledged: BTreeSet::new(),
                next: 0,
                in_flight: 0,
                window: MIN_WINDOW,
                retry: Retry::start(io.clock),
            });
            let was_idle = delivery.in_flight == 0 && delivery.next > 0;
            while delivery.in_flight < delivery.window
                && let Some(item) = self.items.get(delivery.next)
            {
                let is_owed = match item.audience {
                    Audience::Relayers => member.is_some_and(&is_relayer),
                    Audience::Members => member.is_some(),
                    Audience::Everyone => true,
                };
                if is_owed && !delivery.acknowledged.contains(&delivery.next) {
                    io.packets.send(peers.link_in(epoch, id), &item.frame);
                    delivery.in_flight += item.size;
                }
                delivery.next += 1;
            }
            if delivery.in_flight > 0 {
                if was_idle {
                    delivery.retry = Retry::start(io.clock);
                }
                io.wake_at(delivery.retry.due());
            }
        }
    }
}
