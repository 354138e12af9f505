//! Packing one step's frames into packets.
//!
//! Every part of the validator sends through the step's [`PacketBuilder`], which gathers the frames for each link. The
//! header is filled in when the step ends, so it shows the log as it is then. [`wire`](super::wire) has the format.

use std::collections::BTreeMap;

use certify::ValidatorId;
use log_core::{Batch, Digest, Kind};

use super::wire::{Frame, Header, Packet};
use crate::Parcel;

/// A packet takes no further frame once it is this large.
const FULL_PACKET_SIZE: usize = 4 << 20;
/// The initial capacity of a packet's buffer. Most packets are no larger.
const TYPICAL_PACKET_SIZE: usize = 512;

/// The two ends of a link: one of this process's identifiers, and one of a peer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Link {
    pub local: ValidatorId,
    pub remote: ValidatorId,
}

/// A packet whose header is still zeros.
struct PartialPacket {
    bytes: Vec<u8>,
    frames: usize,
}

#[derive(Default)]
pub(crate) struct PacketBuilder {
    /// The packet that is being filled for each link.
    open: BTreeMap<Link, PartialPacket>,
    closed: Vec<(Link, PartialPacket)>,
    /// Encoded frames that the first release cannot decode. They go last, because that release stops reading a packet
    /// at the first such frame.
    trailing: Vec<(Link, Vec<u8>)>,
    /// If clients' batches may go ahead of the step's other frames, the header that they get.
    early_header: Option<Header>,
    early: Vec<Parcel>,
}

impl PacketBuilder {
    /// A builder that makes a parcel of each batch of clients' transactions, with this header.
    pub fn with_early_parcels(header: Header) -> Self {
        Self { early_header: Some(header), ..Self::default() }
    }

    /// Sends a batch on many links, as the frame that `frame` makes. That frame must mean the same under an older header.
    pub fn send_batch(
        &mut self,
        links: impl IntoIterator<Item = Link>,
        frame: fn(Batch) -> Frame,
        batch: &Batch,
    ) {
        // A system entry can hold this process's signature, so it waits for the disk like any other frame.
        let Some(header) = self.early_header.filter(|_| batch.kind() == Kind::Client) else {
            return self.broadcast(links, &frame(batch.clone()));
        };
        let payload = batch.encode();
        let head = [header.with([]), Frame::start_of(frame, &payload)].concat();
        self.early.extend(links.into_iter().map(|Link { local, remote }| Parcel {
            from: local,
            to: remote,
            head: head.clone(),
            payload: payload.clone(),
        }));
    }

    pub fn take_early(&mut self) -> Vec<Parcel> {
        std::mem::take(&mut self.early)
    }

    pub fn send(&mut self, link: Link, frame: &Frame) {
        if frame.is_later_addition() {
            self.broadcast([link], frame);
        } else {
            self.write(link, |bytes| frame.append_to(bytes));
        }
    }

    /// Sends one frame on many links, and encodes it once.
    pub fn broadcast(&mut self, links: impl IntoIterator<Item = Link>, frame: &Frame) {
        let mut encoded = Vec::new();
        for link in links {
            if encoded.is_empty() {
                frame.append_to(&mut encoded);
            }
            if frame.is_later_addition() {
                self.trailing.push((link, encoded.clone()));
                continue;
            }
            self.write(link, |bytes| {
                // Reserve extra room for the small frames that tend to follow, so that adding them does not reallocate
                // and copy a large frame.
                bytes.reserve(encoded.len() + encoded.len() / 16);
                bytes.extend_from_slice(&encoded);
            });
        }
    }

    /// Appends one frame. If it does not fit the open packet, it starts a new one. A frame that is too large for any
    /// packet is dropped, since its receiver would drop it anyway.
    pub(super) fn write(&mut self, link: Link, append: impl FnOnce(&mut Vec<u8>)) {
        let PartialPacket { bytes, frames } = self.packet(link);
        let start = bytes.len();
        append(bytes);
        if bytes.len() > Packet::MAX_SIZE {
            let frame = bytes.split_off(start);
            if Header::SIZE + frame.len() <= Packet::MAX_SIZE {
                self.cut(link);
                self.write_encoded(link, &frame);
            }
            return;
        }
        *frames += 1;
        if bytes.len() >= FULL_PACKET_SIZE || *frames == Packet::MAX_FRAMES {
            self.cut(link);
        }
    }

    fn write_encoded(&mut self, link: Link, frame: &[u8]) {
        self.write(link, |bytes| bytes.extend_from_slice(frame));
    }

    /// Sends `digests` in as many frames as they need.
    pub fn send_digests(
        &mut self,
        link: Link,
        frame: fn(Vec<Digest>) -> Frame,
        digests: &[Digest],
    ) {
        digests
            .chunks(Frame::MAX_DIGESTS)
            .for_each(|chunk| self.send(link, &frame(chunk.to_vec())));
    }

    /// Makes sure that a packet goes out on `link`, if only a header.
    pub fn touch(&mut self, link: Link) {
        self.packet(link);
    }

    /// Makes the next frame on `link` start a new packet.
    pub fn cut(&mut self, link: Link) {
        self.closed.extend(self.open.remove_entry(&link));
    }

    pub fn into_packets(mut self, header: Header) -> Vec<Packet> {
        for (link, frame) in std::mem::take(&mut self.trailing) {
            self.write_encoded(link, &frame);
        }
        let header = header.with([]);
        let packets = self.closed.into_iter().chain(self.open).map(|(link, packet)| {
            let mut bytes = packet.bytes;
            bytes[..Header::SIZE].copy_from_slice(&header);
            // Drivers limit their queues by the lengths of packets, so a packet must not hold much more memory than its
            // length.
            bytes.shrink_to(bytes.len() + bytes.len() / 8 + TYPICAL_PACKET_SIZE);
            Packet { from: link.local, to: link.remote, bytes }
        });
        packets.collect()
    }

    fn packet(&mut self, link: Link) -> &mut PartialPacket {
        self.open.entry(link).or_insert_with(|| {
            let mut bytes = Vec::with_capacity(TYPICAL_PACKET_SIZE);
            bytes.resize(Header::SIZE, 0);
            PartialPacket { bytes, frames: 0 }
        })
    }
}

#[cfg(test)]
mod tests {
    use certify::Sequence;

    use super::*;
    use crate::ChainId;

    /// The frames of each packet that these frames are sent in.
    fn packed(frames: &[Frame]) -> Vec<Vec<Frame>> {
        let (mut builder, id) = (PacketBuilder::default(), ValidatorId([0; 32]));
        frames.iter().for_each(|frame| builder.send(Link { local: id, remote: id }, frame));
        let packets = builder.into_packets(Header::new(&ChainId(Digest::default()), Sequence(0)));
        packets.iter().map(|packet| packet.read().unwrap().1.collect()).collect()
    }

    #[test]
    fn an_early_parcel_has_the_bytes_of_its_packet_and_never_a_system_entry() {
        let (id, header) =
            (ValidatorId([0; 32]), Header::new(&ChainId(Digest([1; 32])), Sequence(3)));
        let (mut builder, link) =
            (PacketBuilder::with_early_parcels(header), Link { local: id, remote: id });
        for len in [0, 100, 200, 20_000] {
            let batch = Batch::of_transactions(5, [vec![7; len]]).unwrap();
            for frame in [Frame::Batch, Frame::Fetched] {
                builder.send_batch([link], frame, &batch);
                let sent =
                    builder.take_early().into_iter().map(|parcel| Packet::from(parcel).bytes);
                assert!(sent.eq([header.with([&frame(batch.clone())])]));
            }
        }
        builder.send_batch([link], Frame::Batch, &Batch::of_system_entry(b"signed").unwrap());
        assert_eq!((builder.take_early().len(), builder.into_packets(header).len()), (0, 1));
    }

    #[test]
    fn frames_that_the_first_release_cannot_read_go_last() {
        let new = Frame::AskTransition { epoch: certify::Epoch(1), len: 0 };
        assert_eq!(packed(&[new.clone(), Frame::Probe]), [[Frame::Probe, new]]);
    }

    #[test]
    fn a_large_frame_starts_a_new_packet_and_one_that_fits_none_is_dropped() {
        let [small, large, huge] =
            [3, 9, 11].map(|mebibytes| Frame::Offer(vec![Digest::default(); mebibytes << 15]));
        assert!(packed(&[small.clone(), huge, large.clone()]) == [[small], [large]]);
    }

    #[test]
    fn no_frame_is_put_where_a_receiver_stops_reading() {
        let (mut builder, id) = (PacketBuilder::default(), ValidatorId([0; 32]));
        (0..=Packet::MAX_FRAMES)
            .for_each(|_| builder.send(Link { local: id, remote: id }, &Frame::Probe));
        let mut packets =
            builder.into_packets(Header::new(&ChainId(Digest::default()), Sequence(0)));
        Frame::Probe.append_to(&mut packets[0].bytes);
        let counts = packets.iter().filter_map(Packet::read).map(|(_, frames)| frames.count());
        assert!(counts.eq([Packet::MAX_FRAMES, 1]));
    }
}
