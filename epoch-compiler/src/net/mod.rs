//! Delivery over links that lose, repeat and reorder packets. The paper assumes reliable links, and this module makes
//! up the difference.
//!
//! | module | its job |
//! | --- | --- |
//! | [`wire`], [`packets`] | The format of frames, and packing a step's frames into packets |
//! | [`peers`], [`share`], [`budget`], [`prices`] | Who the peers are, how far they have got, and how much work each may cause |
//! | [`streams`] | Reliable, ordered delivery of the inner protocol's messages |
//! | [`future`] | Buffering frames that arrive before their epoch starts |
//! | [`catch_up`], [`read_ahead`], [`download`], [`serve`] | Fetching the certified log from peers, and serving it to them |

pub(crate) mod budget;
pub(crate) mod catch_up;
pub(crate) mod download;
pub(crate) mod future;
pub(crate) mod packets;
pub(crate) mod peers;
pub(crate) mod prices;
pub(crate) mod read_ahead;
pub(crate) mod serve;
pub(crate) mod share;
pub(crate) mod streams;
pub mod wire;

use certify::{EpochCommittee, ValidatorId};
use log_core::Hasher;

use crate::{Error, Options, Warning, io::Io};
use budget::Work;
use catch_up::CatchUp;
use future::FutureEpochFrames;
use packets::Link;
use peers::Peers;
use read_ahead::ReadAhead;
use serve::{Servable, Server};
use wire::{Frame, Frames, Header};

/// The parts of delivery that outlive an epoch.
pub(crate) struct Net {
    pub peers: Peers,
    pub future: FutureEpochFrames,
    pub catch_up: CatchUp,
    pub server: Server,
}

impl Net {
    /// For a process that has no use for the log of a peer before this `generation`.
    pub fn new(primary: ValidatorId, options: &Options, generation: u32) -> Self {
        let mut peers = Peers::new(primary, options);
        peers.recover(generation);
        Self {
            peers,
            future: FutureEpochFrames::default(),
            catch_up: CatchUp::new(primary),
            server: Server::default(),
        }
    }

    /// Forgets what it knew of anyone's log, since a recovery has cut this one back.
    pub fn recover(&mut self, generation: u32) {
        self.peers.recover(generation);
        self.catch_up = CatchUp::new(self.peers.primary());
        self.server = Server::default();
    }

    /// Notes the header of a packet from `peer`.
    pub fn hear(&mut self, peer: ValidatorId, header: Header, io: &Io) {
        if let Some(forgotten) = self.peers.hear(peer, header, io.clock) {
            self.future.forget(&forgotten);
        }
        self.catch_up.read_ahead.hear(peer);
        if self.peers.get_mut(&peer).is_some_and(|peer| peer.following.is_some()) {
            self.server.remind();
        }
    }

    /// Decodes the next frame of a packet from `peer`. A frame that is costly to decode ends the packet if the peer cannot
    /// pay for it, since there is no other way to find where it ends.
    pub fn decode_next(
        &mut self,
        peer: &ValidatorId,
        frames: &mut Frames,
        io: &Io,
    ) -> Option<Frame> {
        if !frames.next_has_keys() {
            return frames.next();
        }
        let most = frames.remaining() * prices::BYTE_OF_KEYS;
        let payer = self.peers.admit(peer, Work::Decoding, most, io.clock)?;
        let frame = frames.next();
        self.peers.charge(payer, most - frames.remaining() * prices::BYTE_OF_KEYS, io.clock);
        frame
    }

    /// Gets in touch with a new committee. Returns its members that were not on the last one.
    pub fn enter(
        &mut self,
        epoch: &EpochCommittee,
        previous: Option<&EpochCommittee>,
        io: &mut Io,
    ) -> Vec<ValidatorId> {
        let (newcomers, forgotten) = self.peers.enter(epoch, previous, io);
        forgotten.iter().for_each(|guest| self.future.forget(guest));
        newcomers
    }

    /// Subscribes to the log at one member of `epoch`. A hash picks the member, so that followers spread evenly over
    /// those that are not light.
    pub fn follow_a_member(&mut self, epoch: &EpochCommittee, io: &mut Io) {
        let hash =
            Hasher::new("upstream").bytes(&self.peers.primary().0).digest(&epoch.id().0).finish();
        let draw = usize::from(u16::from_be_bytes([hash.0[0], hash.0[1]]));
        let members: Vec<_> = self.peers.members().iter().copied().collect();
        let (light, others): (Vec<_>, Vec<_>) =
            members.iter().partition(|id| self.peers.is_light(id));
        let members: Vec<ValidatorId> = if others.is_empty() { light } else { others };
        let upstream = draw.checked_rem(members.len()).map(|place| members[place]);
        self.catch_up.follow(upstream, &self.peers, io);
    }

    pub fn stop_following(&mut self, io: &mut Io) {
        self.catch_up.follow(None, &self.peers, io);
    }

    /// Handles a frame that asks for the log, or refuses such a request.
    pub fn receive(
        &mut self,
        link: Link,
        frame: Frame,
        log: &Servable,
        io: &mut Io,
    ) -> Result<(), Error> {
        match frame {
            Frame::Probe => io.packets.touch(link),
            Frame::Request(first) => self.server.answer(link, first, log, &mut self.peers, io)?,
            Frame::RequestRange { first, count } => {
                self.server.answer_range(link, (first, count), log, &mut self.peers, io)?
            }
            Frame::Declined(first) => {
                self.catch_up.read_ahead.decline(&link.remote, first, io.clock)
            }
            Frame::Follow | Frame::Unfollow => {
                if let Some(peer) = self.peers.get_mut(&link.remote) {
                    peer.following = (frame == Frame::Follow).then(|| (link.local, peer.claimed()));
                    self.server.remind();
                }
            }
            Frame::Pruned(first) => {
                if first > log.kept.end().next() && self.catch_up.refuse(&link.remote) {
                    io.output.warnings.push(Warning::Pruned { peer: link.remote, first });
                }
            }
            _ => unreachable!("only frames about serving the log are routed here"),
        }
        Ok(())
    }

    /// Asks for more of the log if an answer has come, and sends followers what they lack.
    pub fn end_step(&mut self, log: &Servable, is_halted: bool, io: &mut Io) -> Result<(), Error> {
        if is_halted {
            self.catch_up.read_ahead = ReadAhead::default();
        }
        self.catch_up.end_step(*log.kept.end(), &self.peers, io);
        self.server.push(log, &mut self.peers, io)
    }
}
