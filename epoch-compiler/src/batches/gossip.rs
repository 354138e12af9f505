//! How batches travel between processes.
//!
//! The process that seals a batch sends it to every member once. If it is still pending later, whoever has it offers its
//! digest, and those who lack it ask for it. A member also fetches any batch that a message of the inner protocol names.

use certify::ValidatorId;
use log_core::{Batch, Digest};

use super::{BatchStore, Feed, pool::Sender};
use crate::net::{budget::Work, packets::Link, peers::Peers, prices, wire::Frame};
use crate::{Error, StakeFunction, chain::Chain, io::Io};

/// A light member is offered only this many of the oldest batches at a time.
const MAX_OFFERED_TO_LIGHT: usize = 128;

pub(super) fn send_to_members(batch: &Batch, peers: &mut Peers, io: &mut Io) {
    let members: Vec<_> = peers.members().iter().copied().collect();
    push(batch, &members, peers, io);
}

/// Sends a batch unasked. A light member gets it only within its budget, or cheap seats would multiply what every sealer
/// must send. Otherwise it fetches the batch once it needs it.
fn push(batch: &Batch, members: &[ValidatorId], peers: &mut Peers, io: &mut Io) {
    let mut links = Vec::with_capacity(members.len());
    for id in members {
        if !peers.is_light(id) || peers.pay(id, Work::Pushing, batch.size(), io.clock) {
            links.push(peers.link(*id));
        }
    }
    io.packets.send_batch(links, Frame::Batch, batch);
}

impl BatchStore {
    /// Handles a frame about pending batches.
    pub fn receive<S: StakeFunction>(
        &mut self,
        link: Link,
        frame: Frame,
        chain: &Chain<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let is_member = peers.members().contains(&link.remote);
        let sender =
            Sender { id: link.remote, share: peers.share(&link.remote).filter(|_| is_member) };
        match frame {
            Frame::Batch(batch) => self.pool.add(batch, sender, false, chain, io.clock),
            Frame::Wanted(batch) => {
                // The protocol is promised every batch that another id of the same instance was given, even one that
                // the log no longer needs.
                let is_in_this_epoch = peers.claimed(&link.remote) >= chain.opened.sequence;
                let is_owed = self.cache.is_some() && is_member && is_in_this_epoch;
                self.pool.add(batch, sender, is_owed, chain, io.clock);
            }
            Frame::Offer(mut digests) => {
                digests.retain(|digest| self.pool.lacks(digest));
                io.packets.send_digests(link, Frame::Want, &digests);
            }
            Frame::Want(digests) => {
                // The receiver tells from the header whether this process is in its epoch, so these never go early.
                for batch in self.serve(link, &digests, peers, io)? {
                    io.packets.send(link, &Frame::Wanted(batch));
                }
            }
            Frame::Fetch(digests) => {
                for batch in self.serve(link, &digests, peers, io)? {
                    io.packets.send_batch([link], Frame::Fetched, &batch);
                }
            }
            _ => unreachable!("only frames about pending batches are routed here"),
        }
        Ok(())
    }

    /// Each of these batches that is here, while the peer's budget lasts.
    fn serve(
        &mut self,
        link: Link,
        digests: &[Digest],
        peers: &mut Peers,
        io: &Io,
    ) -> Result<Vec<Batch>, Error> {
        let mut served = Vec::new();
        for digest in digests.iter().take(Frame::MAX_DIGESTS) {
            let expected = self.pool.get(digest).map_or(Batch::MAX_SIZE, Batch::size);
            let Some(payer) = peers.admit(&link.remote, Work::Serving, expected, io.clock) else {
                break;
            };
            let batch = match (self.pool.get(digest), &mut self.cache) {
                (None, Some(cache)) => cache.get(digest, &io.disk)?,
                (pending, _) => pending.cloned(),
            };
            let cost = prices::LOOKUP + batch.as_ref().map_or(0, Batch::size);
            peers.charge(payer, cost, io.clock);
            served.extend(batch);
        }
        Ok(served)
    }

    /// Offers every member the batches that have been pending for long. Returns those that are now this process's to
    /// propose, since their sealer has failed to get them decided.
    pub fn offer_overdue(&mut self, peers: &Peers, io: &mut Io) -> Vec<Feed> {
        let mut overdue = self.pool.overdue(self.cache.is_some(), io);
        let digests: Vec<_> = overdue.iter().map(|feed| feed.batch.digest()).collect();
        for link in peers.to_members() {
            let most = if peers.is_light(&link.remote) { MAX_OFFERED_TO_LIGHT } else { usize::MAX };
            io.packets.send_digests(link, Frame::Offer, &digests[..digests.len().min(most)]);
        }
        overdue.retain(|feed| feed.yours);
        overdue
    }

    /// Sends this process's own batches to members that have just joined the committee, up to about `limit` bytes. After
    /// a recovery there may be far more, and the rest are offered later.
    pub fn greet(&self, newcomers: &[ValidatorId], limit: usize, peers: &mut Peers, io: &mut Io) {
        let mut sent = 0;
        for batch in self.pool.own() {
            if sent >= limit {
                break;
            }
            sent += batch.size();
            push(batch, newcomers, peers, io);
        }
    }
}
