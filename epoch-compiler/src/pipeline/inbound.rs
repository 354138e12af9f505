//! Incoming packets whose batches have been decoded and hashed ahead of the step that takes them.

use log_core::Batch;

use crate::net::packets::Link;
use crate::wire::{Frame, Frames, Header};
use crate::{Packet, Parcel, Segment};

/// Frames are decoded ahead only while they take at most this many times the memory of their packet. Each entry of a batch
/// gains an id, so a packet of tiny entries would otherwise grow ninefold in a driver's queue.
const MAX_GROWTH: usize = 3;
/// What a decoded frame takes besides its batches, rounded up.
const FRAME_OVERHEAD: usize = 512;

/// A packet for [`Pipeline::step`](crate::Pipeline::step). Convert a [`Packet`] to leave all the work to the step, or
/// [`decode`](Self::decode) it to do most of that now. Converting a [`Parcel`] hashes its batch now, and does not copy it.
#[derive(Debug)]
pub struct Inbound {
    pub(crate) link: Link,
    /// `None` if the packet is to be ignored.
    pub(crate) header: Option<Header>,
    /// The packet's first frames.
    pub(crate) decoded: Vec<Frame>,
    /// The other frames are `bytes[start..]`.
    bytes: Vec<u8>,
    start: usize,
}

impl Inbound {
    /// Decodes and hashes the batches and segments at the start of a packet, on any thread. The step does exactly what it
    /// would have done with the packet itself. The result takes at most three times the memory of the packet, or four if
    /// frames are left.
    pub fn decode(packet: Packet) -> Self {
        let mut room = MAX_GROWTH * packet.bytes.len();
        let mut inbound = Self::from(packet);
        let (mut frames, mut decoded) = (inbound.frames(), Vec::new());
        let mut left = frames.remaining();
        while frames.next_has_payload()
            && let Some(frame) = frames.next()
            && let Some(rest) = room.checked_sub(size_of_payload(&frame) + FRAME_OVERHEAD)
        {
            (room, left) = (rest, frames.remaining());
            decoded.push(frame);
        }
        if left == 0 {
            inbound.bytes = Vec::new();
        }
        Self { start: inbound.bytes.len() - left, decoded, ..inbound }
    }

    /// The frames after those that are `decoded`.
    pub(crate) fn frames(&self) -> Frames<'_> {
        Frames::after(self.decoded.len(), &self.bytes[self.start..])
    }

    /// Takes the decoded frames, and gives the others.
    pub(crate) fn split(&mut self) -> (Vec<Frame>, Frames<'_>) {
        let decoded = std::mem::take(&mut self.decoded);
        let rest = Frames::after(decoded.len(), &self.bytes[self.start..]);
        (decoded, rest)
    }
}

impl From<Packet> for Inbound {
    fn from(packet: Packet) -> Self {
        let header = packet.open().map(|(header, _)| header);
        let Packet { from, to, bytes } = packet;
        let start = if header.is_some() { Header::SIZE } else { bytes.len() };
        Self { link: Link { local: to, remote: from }, header, decoded: Vec::new(), bytes, start }
    }
}

impl From<Parcel> for Inbound {
    fn from(parcel: Parcel) -> Self {
        let Some(frame) = frame_around_payload(&parcel) else { return Packet::from(parcel).into() };
        let Parcel { from, to, head: mut bytes, .. } = parcel;
        bytes.truncate(Header::SIZE);
        Self { decoded: vec![frame], ..Packet { from, to, bytes }.into() }
    }
}

/// The parcel's only frame, if that holds a batch whose encoding is the whole payload.
fn frame_around_payload(Parcel { head, payload, .. }: &Parcel) -> Option<Frame> {
    if payload.is_empty() {
        return None;
    }
    let mut frames = [Frame::Batch, Frame::Fetched].into_iter();
    let frame =
        frames.find(|it| head.get(Header::SIZE..) == Some(&Frame::start_of(*it, payload)))?;
    Batch::decode(payload.clone()).ok().map(frame)
}

fn size_of_payload(frame: &Frame) -> usize {
    match frame {
        Frame::Batch(batch) | Frame::Fetched(batch) | Frame::Wanted(batch) => batch.size(),
        Frame::Segment(segment) => Segment::size(segment),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use certify::{Sequence, ValidatorId};
    use log_core::Digest;

    use super::*;
    use crate::ChainId;

    fn packet(frames: &[Frame]) -> Packet {
        let bytes = Header::new(&ChainId(Digest::default()), Sequence(7)).with(frames);
        Packet { from: ValidatorId([1; 32]), to: ValidatorId([2; 32]), bytes }
    }

    fn batch(count: u32, len: usize) -> Batch {
        let transactions = (0..count).map(|number| number.to_be_bytes().repeat(len / 4));
        Batch::of_transactions(0, transactions).unwrap()
    }

    /// How many frames are decoded ahead. It also checks that the step sees what it would see in the packet.
    fn decoded_ahead(packet: Packet) -> usize {
        let expected = packet.read().map(|(header, frames)| (header, frames.collect::<Vec<_>>()));
        let mut inbound = Inbound::decode(packet);
        let header = inbound.header;
        let (decoded, rest) = inbound.split();
        let count = decoded.len();
        let frames: Vec<_> = decoded.into_iter().chain(rest).collect();
        assert_eq!(header.map(|header| (header, frames)), expected);
        count
    }

    #[test]
    fn only_the_leading_batches_are_decoded_ahead() {
        let [one, other] = [100, 200].map(|len| batch(10, len));
        let frames = [Frame::Batch(one.clone()), Frame::Fetched(other), Frame::Probe];
        assert_eq!(decoded_ahead(packet(&frames[..2])), 2);
        assert_eq!(decoded_ahead(packet(&[&frames[..], &[Frame::Wanted(one)]].concat())), 2);
        assert_eq!(decoded_ahead(packet(&[Frame::Probe, frames[0].clone()])), 0);
    }

    #[test]
    fn frames_that_would_outgrow_their_packet_are_left_to_the_step() {
        assert_eq!(decoded_ahead(packet(&[Frame::Batch(batch(10_000, 0))])), 0);
        let empty = vec![Frame::Batch(Batch::default()); Packet::MAX_FRAMES + 9];
        assert!(decoded_ahead(packet(&empty)) * FRAME_OVERHEAD <= MAX_GROWTH * 3 * empty.len());
    }

    #[test]
    fn a_parcel_gives_the_frames_of_its_packet_wherever_it_is_cut_in_two() {
        let frames = [Frame::Fetched(batch(2, 100))];
        let (whole, mut shared) = (packet(&frames), 0);
        for len in 0..=whole.bytes.len() {
            let (head, payload) = whole.bytes.split_at(len);
            let parcel =
                Parcel { head: head.into(), payload: payload.into(), ..whole.clone().into() };
            let mut inbound = Inbound::from(parcel);
            assert_eq!(inbound.header, whole.read().map(|(header, _)| header));
            let (decoded, rest) = inbound.split();
            shared += decoded.len();
            assert!(decoded.into_iter().chain(rest).eq(frames.clone()));
        }
        assert_eq!(shared, 1);
    }

    #[test]
    fn a_packet_that_is_cut_short_anywhere_gives_the_same_frames() {
        let whole =
            packet(&[Frame::Batch(batch(3, 200)), Frame::Batch(batch(2, 200)), Frame::Probe]);
        for len in 0..whole.bytes.len() {
            decoded_ahead(Packet { bytes: whole.bytes[..len].to_vec(), ..whole });
        }
    }
}
