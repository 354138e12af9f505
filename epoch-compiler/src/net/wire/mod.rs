//! The wire format: all that one process can send to another. A driver needs only [`Packet`]. The rest is public for
//! the harness and for tests that play a faulty peer, and is not part of the stable interface.
//!
//! A packet is a 37-byte [`Header`] and then postcard [`Frame`]s, one after another.

mod fork;
mod standing;

use std::sync::Arc;

use certify::{
    Certificate, Epoch, EpochCommittee, Evidence, Ruling, Sequence, Transition, ValidatorId, Vote,
};
use log_core::{Batch, ConsistencyProof, Digest, Head};
use serde::{Deserialize, Serialize};
use stake::PermissionedId;

use crate::storage::archive::StoredSegment;
use crate::{ChainId, Identity, Segment, chain::system::SystemEntry};
pub(crate) use fork::ruling_digest;
pub use fork::{Ending, MovedOn, Notice, Testimony, Trails};
pub use standing::{Activity, Standing};

const VERSION: u8 = 1;

/// Bytes on their way from one identifier to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The sender. On receipt the link must have authenticated it.
    pub from: ValidatorId,
    /// The receiver.
    pub to: ValidatorId,
    /// The contents, which are at most [`MAX_SIZE`](Self::MAX_SIZE) bytes long.
    pub bytes: Vec<u8>,
}

impl Packet {
    /// No packet is larger, and a larger one is ignored.
    pub const MAX_SIZE: usize = 10 << 20;

    /// No packet has more frames, and any more are ignored.
    pub(crate) const MAX_FRAMES: usize = 16_384;

    /// The header and the frames, up to the first that does not decode. `None` if the packet is too
    /// large, or is of another version.
    #[doc(hidden)]
    pub fn read(&self) -> Option<(Header, impl Iterator<Item = Frame>)> {
        self.open()
    }

    pub(crate) fn open(&self) -> Option<(Header, Frames<'_>)> {
        let body =
            self.bytes.strip_prefix(&[VERSION]).filter(|_| self.bytes.len() <= Self::MAX_SIZE)?;
        let (chain, body) = body.split_first_chunk()?;
        let (sequence, body) = body.split_first_chunk()?;
        let (recoveries, body) = body.split_first_chunk()?;
        let (tip, body) = body.split_first_chunk()?;
        let (sequence, recoveries) =
            (Sequence(u64::from_be_bytes(*sequence)), u32::from_be_bytes(*recoveries));
        let header = Header { chain: *chain, sequence, recoveries, tip: *tip };
        Some((header, Frames { rest: body, count: 0 }))
    }
}

/// The frames of a packet, which are decoded one at a time.
pub(crate) struct Frames<'a> {
    rest: &'a [u8],
    count: usize,
}

impl<'a> Frames<'a> {
    /// The frames in `rest`, which follow `count` others in their packet.
    pub fn after(count: usize, rest: &'a [u8]) -> Self {
        Self { rest, count }
    }

    /// The bytes that are left. There are none once a frame has failed to decode.
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    /// Whether the next frame is a `Fetched`, a `Batch`, a `Wanted` or a `Segment`. Decoding one hashes its entries.
    pub fn next_has_payload(&self) -> bool {
        matches!(postcard::take_from_bytes::<u32>(self.rest), Ok((3 | 5 | 8 | 13, _)))
    }

    /// Whether the next frame is a `Ruling`, a `MovedOn` or a `Transition`. Those can hold committees, and decoding one
    /// checks every key.
    pub fn next_has_keys(&self) -> bool {
        matches!(postcard::take_from_bytes::<u32>(self.rest), Ok((20 | 21 | 25, _)))
    }
}

impl Iterator for Frames<'_> {
    type Item = Frame;

    fn next(&mut self) -> Option<Frame> {
        let bytes = std::mem::take(&mut self.rest);
        if self.count == Packet::MAX_FRAMES {
            return None;
        }
        self.count += 1;
        let (frame, rest) = postcard::take_from_bytes(bytes).ok()?;
        self.rest = rest;
        Some(frame)
    }
}

/// The start of every packet: the version (1), then these fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The first bytes of the chain's id.
    pub chain: [u8; 8],
    /// The sender's last certified checkpoint, big-endian.
    pub sequence: Sequence,
    /// How many recoveries from forks the sender's log has been through, big-endian. After a relaunch the count goes on
    /// from the number of the epoch that it opened.
    pub recoveries: u32,
    /// The first bytes of the root of the sender's log. Processes on different branches of a fork notice it by this.
    pub tip: [u8; 16],
}

impl Header {
    pub(crate) const SIZE: usize = 37;

    /// The header of a process on this chain that has been through no recovery, with a tip of zeros.
    pub fn new(chain: &ChainId, sequence: Sequence) -> Self {
        Self {
            chain: std::array::from_fn(|index| chain.0.0[index]),
            sequence,
            recoveries: 0,
            tip: [0; 16],
        }
    }

    /// The value of [`tip`](Self::tip) for the log with this head.
    pub fn tip_of(head: &Head) -> [u8; 16] {
        std::array::from_fn(|index| head.root.0[index])
    }

    /// The bytes of a packet with this header and these frames.
    pub fn with<'a>(&self, frames: impl IntoIterator<Item = &'a Frame>) -> Vec<u8> {
        let mut bytes = [
            &[VERSION][..],
            &self.chain,
            &self.sequence.0.to_be_bytes(),
            &self.recoveries.to_be_bytes(),
            &self.tip,
        ]
        .concat();
        frames.into_iter().for_each(|frame| frame.append_to(&mut bytes));
        bytes
    }
}

/// One thing that a process says to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Frame {
    /// A message of the inner protocol, in the stream from one member to another.
    Message {
        /// Streams begin anew in each epoch.
        epoch: Epoch,
        /// The number of the stream's previous message, or zero.
        after: u64,
        /// The number of this message. Numbers rise, and skip those of messages that were for other members.
        number: u64,
        /// The message.
        envelope: Envelope,
    },
    /// Acknowledges a stream's messages up to this number: the sender of this frame has journalled them.
    Ack(Epoch, u64),
    /// Asks for the batches that a message named.
    Fetch(Vec<Digest>),
    /// Answers a `Fetch`.
    Fetched(Batch),
    /// The sender's own vote.
    Vote(Vote),
    /// A batch that the sender sealed.
    Batch(Batch),
    /// Offers batches that have been pending at the sender for a long time.
    Offer(Vec<Digest>),
    /// Asks for offered batches.
    Want(Vec<Digest>),
    /// Answers a `Want`.
    Wanted(Batch),
    /// Asks for any packet in return, so that the sender learns from its header how far the receiver's log has got.
    Probe,
    /// Asks for segments, from this one on.
    Request(Sequence),
    /// Asks for every segment after the one in the header, as each becomes final.
    Follow,
    /// Ends a `Follow`.
    Unfollow,
    /// Part of the certified log.
    Segment(Segment),
    /// A certificate for the receiver to compare with its own log, in case they conflict. It is one that the sender is
    /// about to confirm, or one from a log that seems to differ.
    Certified(Certificate),
    /// The sender's own confirmation.
    Confirm(Vote),
    /// A step in the first release's bisection for the checkpoint at which two logs diverge. This release answers it
    /// with certificates.
    Compare {
        /// The logs are the same up to this checkpoint.
        agreed: Sequence,
        /// The logs differ at this checkpoint.
        differs: Sequence,
        /// The sender's certificate halfway between.
        certificate: Certificate,
    },
    /// A proof, testimony or assent about a fork.
    Notice(Notice),
    /// Acknowledges the notice or ruling with this digest, so that it is not repeated.
    Noted(Digest),
    /// Asks how the fork of this epoch ended.
    Inquire(Epoch),
    /// The ruling in which a fork ended. It is broadcast, and is also an answer to an `Inquire`.
    Ruling(Box<Ruling>),
    /// Shows that the proof of a fork came too late for a recovery. It is the other answer to an `Inquire`.
    MovedOn(Box<MovedOn>),
    /// Answers a `Request` for segments that the sender no longer has. Its stored log begins at this checkpoint.
    Pruned(Sequence),
    /// Digests of the sender's history, for the receiver to compare with its own.
    Trails(Trails),
    /// Asks how an epoch ended.
    AskTransition {
        /// The epoch.
        epoch: Epoch,
        /// If the epoch closed, the answer must prove that the closing's log extends the log of this many entries.
        len: u64,
    },
    /// Answers an `AskTransition`.
    Transition(Box<Transition>, ConsistencyProof),
    /// Asks what the receiver is doing.
    AskStanding,
    /// Answers an `AskStanding`.
    Standing(Standing),
    /// Comes right before each `Segment` from before a relaunch, and proves that the relaunch's log extends that
    /// segment's. It cannot go last in its packet, but the first release cannot run a relaunched chain anyway.
    Kept(ConsistencyProof),
    /// Asks for consecutive segments. The answer is one packet with at least the first, or else a `Declined`. Its sender
    /// need not have checked the batches that it read from its disk.
    RequestRange {
        /// The first segment.
        first: Sequence,
        /// The most segments to send. With none, it asks only whether the receiver knows this frame.
        count: u64,
    },
    /// Answers a `RequestRange` that starts here, of which the sender can serve nothing now.
    Declined(Sequence),
}

impl Frame {
    /// The most digests in a `Fetch`, an `Offer` or a `Want`.
    pub(crate) const MAX_DIGESTS: usize = 4096;

    /// Whether this frame was added after the first release, which stops reading a packet at such a frame.
    pub(crate) fn is_later_addition(&self) -> bool {
        matches!(
            self,
            Self::Trails(_)
                | Self::AskTransition { .. }
                | Self::Transition(..)
                | Self::AskStanding
                | Self::Standing(_)
                | Self::RequestRange { .. }
                | Self::Declined(_)
        )
    }

    /// The bytes that come before `batch`, which is encoded, in the frame that `frame` makes of it.
    pub(crate) fn start_of(frame: fn(Batch) -> Self, batch: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        frame(Batch::default()).append_to(&mut bytes);
        // That ends in the empty batch's length, which is one zero byte. This batch's length takes its place.
        bytes.pop();
        postcard::to_extend(&batch.len(), bytes).expect("a vector takes any number of bytes")
    }

    pub(crate) fn append_to(&self, bytes: &mut Vec<u8>) {
        postcard::to_io(self, bytes).expect("frames are plain data, and a vector takes any number");
    }
}

/// Appends the `Segment` frame for batches that are still in their encoding.
pub(crate) fn append_stored_segment(segment: &StoredSegment, bytes: &mut Vec<u8>) {
    let StoredSegment { certificate, batches } = segment;
    bytes.reserve(segment.size());
    // With no batches the frame ends in their count, which is one zero byte. The true count takes its place.
    Frame::Segment(Segment { certificate: certificate.clone(), batches: Vec::new() })
        .append_to(bytes);
    bytes.pop();
    let append_length = |length: usize, bytes: &mut Vec<u8>| {
        postcard::to_io(&length, bytes).expect("a vector takes any number of bytes");
    };
    append_length(batches.len(), bytes);
    for batch in batches {
        append_length(batch.len(), bytes);
        bytes.extend_from_slice(batch);
    }
}

/// The batch that holds this member's FINISH for this epoch.
pub fn finish(epoch: &EpochCommittee, member: &Identity) -> Batch {
    SystemEntry::finish(epoch, member).to_batch()
}

/// The batch that holds this evidence.
pub fn evidence(evidence: Evidence) -> Batch {
    SystemEntry::Evidence(evidence).to_batch()
}

/// A message of the inner protocol, with its batches replaced by their digests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// The id that sent the message. The member that sends the packet must own it.
    pub from: PermissionedId,
    /// The id that the message is for, or `None` for every id of the receiving member.
    pub to: Option<PermissionedId>,
    /// The message in postcard, with an empty batch in place of each batch that `Protocol::visit_batches` visits.
    #[serde(with = "log_core::bytes")]
    pub body: Arc<[u8]>,
    /// The digests of those batches, in order.
    pub batches: Vec<Digest>,
}

impl Envelope {
    /// The longest body.
    pub const MAX_BODY: usize = 4 << 20;
    /// The most batches.
    pub const MAX_BATCHES: usize = 16_384;
    /// The limit on the total size of the batches.
    pub const MAX_PAYLOAD: usize = 128 << 20;

    pub(crate) fn fits(&self) -> bool {
        self.body.len() <= Self::MAX_BODY && self.batches.len() <= Self::MAX_BATCHES
    }

    /// Roughly how many bytes of memory the envelope takes, without its batches.
    pub(crate) fn size(&self) -> usize {
        256 + self.body.len() + size_of_val(self.batches.as_slice())
    }
}
