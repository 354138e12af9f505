//! How batches travel between processes.
//!
//! The process that seals a batch sends it to every member once. If it is still pending later, whoever has it offers its
//! digest, and those who lack it ask for it. A member also fetches any batch that a message of the inner protocol names.

use certify::ValidatorId;
use log_core::{Batch, Digest};

use super::{BatchStore, Feed, pool::Source};
use crate::net::peers::{Peers, Work};
use crate::net::{packets::Link, prices, wire::Frame};
use crate::{Error, StakeFunction, chain::Chain, io::Io};

pub(super) fn send_to_members(batch: &Batch, peers: &Peers, io: &mut Io) {
    io.packets.broadcast(peers.to_members(), &Frame::Batch(batch.clone()));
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
        let source =
            if is_member { Source::Member(link.remote) } else { Source::Guest(link.remote) };
        match frame {
            Frame::Batch(batch) => self.pool.add(batch, source, false, chain, io.clock),
            Frame::Wanted(batch) => {
                // The protocol is promised every batch that another id of the same instance was given, even one that
                // the log no longer needs.
                let is_in_this_epoch = peers.claimed(&link.remote) >= chain.opened.sequence;
                let is_owed = self.cache.is_some() && is_member && is_in_this_epoch;
                self.pool.add(batch, source, is_owed, chain, io.clock);
            }
            Frame::Offer(mut digests) => {
                digests.retain(|digest| self.pool.lacks(digest));
                io.packets.send_digests(link, Frame::Want, &digests);
            }
            Frame::Want(digests) => self.serve(link, &digests, Frame::Wanted, peers, io)?,
            Frame::Fetch(digests) => self.serve(link, &digests, Frame::Fetched, peers, io)?,
            _ => unreachable!("only frames about pending batches are routed here"),
        }
        Ok(())
    }

    /// Sends each of these batches that is here, as the frame that `answer` makes, while the peer's budget lasts.
    fn serve(
        &mut self,
        link: Link,
        digests: &[Digest],
        answer: fn(Batch) -> Frame,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        for digest in digests.iter().take(Frame::MAX_DIGESTS) {
            if !peers.allows(&link.remote, Work::Serving, io.clock) {
                break;
            }
            let batch = match (self.pool.get(digest), &mut self.cache) {
                (None, Some(cache)) => cache.get(digest, &io.disk)?,
                (pending, _) => pending.cloned(),
            };
            let cost = prices::LOOKUP + batch.as_ref().map_or(0, Batch::size);
            peers.charge(&link.remote, Work::Serving, cost, io.clock);
            if let Some(batch) = batch {
                io.packets.send(link, &answer(batch));
            }
        }
        Ok(())
    }

    /// Offers every member the batches that have been pending for long. Returns those that are now this process's to
    /// propose, since their sealer has failed to get them decided.
    pub fn offer_overdue(&mut self, peers: &Peers, io: &mut Io) -> Vec<Feed> {
        let mut overdue = self.pool.overdue(self.cache.is_some(), io);
        let digests: Vec<_> = overdue.iter().map(|feed| feed.batch.digest()).collect();
        for link in peers.to_members() {
            io.packets.send_digests(link, Frame::Offer, &digests);
        }
        overdue.retain(|feed| feed.yours);
        overdue
    }

    /// Sends this process's own batches to members that have just joined the committee, up to about `limit` bytes. After
    /// a recovery there may be far more, and the rest are offered later.
    pub fn greet(&self, newcomers: &[ValidatorId], limit: usize, peers: &Peers, io: &mut Io) {
        let mut sent = 0;
        for batch in self.pool.own() {
            if sent >= limit {
                break;
            }
            sent += batch.size();
            let links = newcomers.iter().map(|member| peers.link(*member));
            io.packets.broadcast(links, &Frame::Batch(batch.clone()));
        }
    }
}
