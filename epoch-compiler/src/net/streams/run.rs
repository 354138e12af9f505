//! Consecutive outgoing messages that differ only in their receivers, stored once.
//!
//! A protocol may send one large message to each id in turn, such as the proof of a decision to all that are silent. If
//! each copy were stored, a thousand light members would cost a thousand times as much as one heavy one.

use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::{MemberIndex, PermissionedId};

use crate::net::wire::Envelope;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Run {
    /// The number of the first message.
    first: u64,
    /// The member and the id that each message is for. A broadcast is a run of its own, and has none.
    receivers: Vec<(MemberIndex, PermissionedId)>,
    envelope: Envelope,
}

impl Run {
    pub fn new(number: u64, to: Option<MemberIndex>, envelope: Envelope) -> Self {
        Self { first: number, receivers: Vec::from_iter(to.zip(envelope.to)), envelope }
    }

    /// Appends a message for an id of the member `to`, if it is the same in all else. Returns whether it did.
    pub fn extend(&mut self, to: MemberIndex, envelope: &Envelope) -> bool {
        let Envelope { from, body, batches, to: first } = &self.envelope;
        let is_same = first.is_some()
            && (from, body, batches) == (&envelope.from, &envelope.body, &envelope.batches);
        envelope.to.filter(|_| is_same).map(|id| self.receivers.push((to, id))).is_some()
    }

    pub fn first(&self) -> u64 {
        self.first
    }

    pub fn last(&self) -> u64 {
        self.first.saturating_add(self.receivers.len().saturating_sub(1) as u64)
    }

    /// The batches that its messages name.
    pub fn batches(&self) -> &[Digest] {
        &self.envelope.batches
    }

    pub fn holds(&self, number: u64) -> bool {
        (self.first..=self.last()).contains(&number)
    }

    /// Roughly how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        self.envelope.size() + size_of_val(self.receivers.as_slice())
    }

    /// The first message for `peer` from the number `from` on, which the run must hold, with its number.
    pub fn next_for(&self, peer: MemberIndex, from: u64) -> Option<(u64, Envelope)> {
        if self.receivers.is_empty() {
            return Some((self.first, self.envelope.clone()));
        }
        let rest = &self.receivers[(from - self.first) as usize..];
        let offset = rest.iter().position(|(member, _)| *member == peer)?;
        Some((from + offset as u64, Envelope { to: Some(rest[offset].1), ..self.envelope.clone() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(to: Option<u32>, body: &[u8]) -> Envelope {
        let (from, to) = (PermissionedId(0), to.map(PermissionedId));
        Envelope { from, to, body: body.into(), batches: Vec::new() }
    }

    #[test]
    fn a_message_to_a_thousand_ids_is_stored_once_and_each_copy_keeps_its_number() {
        let body = [7; 16 << 10];
        let mut run = Run::new(5, Some(MemberIndex(0)), message(Some(0), &body));
        assert!((1..1000).all(|id| run.extend(MemberIndex(id / 2), &message(Some(id), &body))));
        assert!(run.size() < 2 * body.len() && run.last() == 1004);
        let next = |from| run.next_for(MemberIndex(3), from);
        assert_eq!(next(5), Some((11, message(Some(6), &body))));
        assert_eq!(next(12), Some((12, message(Some(7), &body))));
        assert_eq!(next(13), None);
    }

    #[test]
    fn a_broadcast_or_another_body_does_not_extend_a_run() {
        let member = MemberIndex(1);
        assert!(!Run::new(1, None, message(None, b"a")).extend(member, &message(Some(1), b"a")));
        let mut run = Run::new(1, Some(member), message(Some(1), b"a"));
        assert!(!run.extend(member, &message(Some(1), b"b")));
        assert!(!run.extend(member, &message(None, b"a")));
    }
}
