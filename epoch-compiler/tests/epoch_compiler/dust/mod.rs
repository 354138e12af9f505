//! Budgets that follow weight. The tests play *dust* members, which have one unit of stake each, and guests.

mod correct;
mod costs;
mod saves;

use std::time::Duration;

use certify::{Epoch, ValidatorId};
use epoch_compiler::wire::{Envelope, Frame};
use epoch_compiler::{Packet, Table};
use log_core::{Batch, Digest};
use quit_enhance::PermissionedId;

use crate::rig::*;

const TARGET: usize = 1;
const HEAVY: u128 = 1_000_000_000;
const MIB: usize = 1 << 20;

/// Three heavy members that run, a fourth that does not, and this many dust members.
fn with_dust(count: usize) -> Network {
    with_dust_and(count, |who| options(&[who]))
}

fn with_dust_and(count: usize, options: impl Fn(usize) -> epoch_compiler::Options) -> Network {
    let mut genesis = endless(genesis(&[HEAVY; 4]));
    seat_dust(&mut genesis, count, 1);
    let mut net = Network::of(genesis, (0..3).map(options));
    net.run_for(DELTA);
    net
}

fn inner_id(net: &Network, member: ValidatorId) -> PermissionedId {
    PermissionedId(net[TARGET].validator().epoch().committee().member(&member).unwrap().0)
}

/// A member's message with this number, which names the batches with these digests.
fn message(
    net: &Network,
    from: ValidatorId,
    number: u64,
    body: &Message,
    batches: &[Digest],
) -> Frame {
    let body = postcard::to_stdvec(body).unwrap().into();
    let envelope = Envelope { from: inner_id(net, from), to: None, body, batches: batches.into() };
    Frame::Message { epoch: Epoch(1), after: number - 1, number, envelope }
}

/// A message that is paused until this many orders have been decided.
fn later(orders: u64, tag: u64, batches: usize, padding: usize) -> Message {
    Message::Later {
        orders,
        tag,
        batches: vec![Batch::default(); batches],
        padding: vec![0; padding],
    }
}

/// Gives the target one packet now, and returns the frames that it sends back at once.
fn send(net: &mut Network, from: ValidatorId, frames: &[Frame]) -> Vec<Frame> {
    let packet = Packet { from, to: id(TARGET), bytes: net.header(0).with(frames) };
    let (replies, others): (Vec<_>, Vec<_>) =
        net.exchange(TARGET, vec![packet]).into_iter().partition(|reply| reply.to == from);
    others.into_iter().filter(|it| is_in_cast(&it.to)).for_each(|it| net.inject_packet(it));
    replies.iter().flat_map(|reply| reply.read().unwrap().1).collect()
}

fn buffered(net: &Network) -> usize {
    net[TARGET].validator().buffered()
}

fn stored(net: &Network) -> usize {
    let tables = [Table::Journal, Table::JournalBatches, Table::Outbox];
    tables
        .iter()
        .flat_map(|table| net[TARGET].disk.table(*table).into_values())
        .map(|it| it.len())
        .sum()
}

/// The frames that the target sends to `member` in the time that follows.
fn frames_to(net: &mut Network, member: ValidatorId, time: Duration) -> Vec<Frame> {
    net.undelivered = Some(Vec::new());
    net.run_for(time);
    let packets = net.undelivered.take().unwrap();
    let packets = packets.iter().filter(|packet| (packet.from, packet.to) == (id(TARGET), member));
    packets.flat_map(|packet| packet.read().unwrap().1).collect()
}

/// The tags of the paused messages that the protocol says it has handled, in these frames.
fn handled(frames: &[Frame]) -> Vec<u64> {
    let mut tags = std::collections::BTreeMap::new();
    for frame in frames {
        if let Frame::Message { number, envelope, .. } = frame
            && let Ok(Message::Handled(tag)) = postcard::from_bytes(&envelope.body)
        {
            tags.insert(*number, tag);
        }
    }
    tags.into_values().collect()
}

/// Has the chain finalize this many batches of a megabyte each, and returns their digests.
fn store_batches(net: &mut Network, count: u8) -> Vec<Digest> {
    (0..count).for_each(|number| net.finalize(0, vec![number; 1_000_000]));
    net[TARGET].log().iter().flat_map(|segment| &segment.batches).map(Batch::digest).collect()
}

/// How many of `messages` from this member the target takes within ten Δ.
fn taken(net: &mut Network, member: ValidatorId, messages: &[Message]) -> u64 {
    let frames: Vec<_> =
        (1..).zip(messages).map(|(at, it)| message(net, member, at, it, &[])).collect();
    let mut replies = send(net, member, &frames);
    replies.extend(frames_to(net, member, DELTA * 10));
    acked(&replies)
}

fn acked(frames: &[Frame]) -> u64 {
    let acks =
        frames.iter().filter_map(|it| if let Frame::Ack(_, n) = it { Some(*n) } else { None });
    acks.max().unwrap_or(0)
}

/// Steps only the target after `time`, and returns its frames for `member`.
fn step(net: &mut Network, member: ValidatorId, time: Duration) -> Vec<Frame> {
    net.now += time;
    let packets = net.exchange(TARGET, Vec::new());
    packets.iter().filter(|it| it.to == member).flat_map(|it| it.read().unwrap().1).collect()
}
