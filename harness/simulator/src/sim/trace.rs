//! Formats the lines that `sim --trace` prints for packets and steps.

use std::{fmt::Write, time::Duration};

use epoch_compiler::{Output, Packet, wire::Frame};

use crate::world::World;

pub(super) fn line(now: Duration, who: &str, what: impl std::fmt::Display) -> String {
    format!("{:>12.6} {who:<4} {what}", now.as_secs_f64())
}

/// What a step did, apart from sending.
pub(super) fn step(output: &Output) -> impl Iterator<Item = String> {
    let accepted = output.accepted.iter().map(|batch| format!("accepts {batch:?}"));
    let finalized = output
        .finalized
        .iter()
        .map(|f| format!("finalizes {:?}", f.segment.certificate.checkpoint()));
    let entered = output.entered.iter().map(|start| {
        format!("{} {:?}", if start.validating { "validates" } else { "follows" }, start.epoch)
    });
    let recovered = output
        .recovered
        .iter()
        .map(|recovery| format!("goes back to checkpoint {}", recovery.sequence));
    accepted
        .chain(recovered)
        .chain(finalized)
        .chain(entered)
        .chain(output.warnings.iter().map(|warning| format!("warns: {warning}")))
}

pub(super) fn packet(world: &World, packet: &Packet, arrival: Option<Duration>) -> String {
    let fate = arrival.map_or("lost".into(), |time| format!("due {:.6}", time.as_secs_f64()));
    let mut text = format!("-> {} ({fate})", world.name(&packet.to));
    let Some((header, frames)) = packet.read() else { return text + " unreadable" };
    _ = write!(text, " at {}:", header.sequence);
    for frame in frames {
        _ = match frame {
            Frame::Message { epoch, number, envelope, .. } => {
                let start = hex::encode(&envelope.body[..envelope.body.len().min(6)]);
                write!(text, " Message({epoch}/{number}, {start}..)")
            }
            Frame::Vote(vote) => write!(text, " Vote({})", vote.checkpoint.sequence),
            Frame::Segment(segment) => write!(text, " Segment({})", segment.sequence()),
            other => write!(text, " {:.80}", format!("{other:?}")),
        };
    }
    text
}
