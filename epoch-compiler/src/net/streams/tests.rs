use stake::PermissionedId;

use super::*;
use crate::batches::BatchStore;
use crate::fixture::{Fixture, batch, id, identity};
use crate::{Options, wire::Frame};

/// One member's end of the streams.
struct End {
    who: usize,
    fixture: Fixture,
    batches: BatchStore,
    streams: Streams,
    peers: Peers,
}

impl End {
    fn new(who: usize) -> Self {
        let mut fixture = Fixture::default();
        let epoch = fixture.chain(None).epoch;
        let streams = Streams::new(&epoch, &[MemberIndex(who as u32)]);
        let mut peers = Peers::new(id(who), &Options::new([identity(who)]));
        fixture.step(|io| peers.enter(&epoch, None, io));
        let batches = fixture.step(|io| BatchStore::restore(1 << 20, io).unwrap());
        Self { who, fixture, batches, streams, peers }
    }

    /// Runs `act` after this many Δ, and returns what the streams then send to member `to`.
    fn step(
        &mut self,
        deltas: u32,
        to: usize,
        act: impl FnOnce(&mut Streams, &mut EpochBatches, &mut Peers, &mut Io),
    ) -> Vec<Frame> {
        self.fixture.step_after(deltas, |io| {
            act(
                &mut self.streams,
                &mut self.batches.of_epoch(certify::Epoch(1)),
                &mut self.peers,
                io,
            );
            self.streams.flush(&mut self.peers, io).unwrap();
        });
        self.fixture.sent.drain(..).filter(|(who, _)| *who == to).map(|(_, frame)| frame).collect()
    }

    /// Broadcasts a message with this body, and returns the frame for member 0.
    fn broadcast(&mut self, body: u8, named: &[Batch]) -> Frame {
        let from = PermissionedId(self.who as u32);
        let batches = named.iter().map(Batch::digest).collect();
        let envelope = Envelope { from, to: None, body: [body].into(), batches };
        let sent = self.step(0, 0, |streams, kept, _, io| {
            streams.send(envelope, named, kept, &mut io.disk).unwrap();
        });
        sent.into_iter().next().unwrap()
    }

    /// Takes in messages on the link from `sender`. Returns the bodies that are then delivered, and the frames in reply.
    fn receive(&mut self, sender: usize, frames: &[Frame]) -> (Vec<u8>, Vec<Frame>) {
        let (link, mut bodies) = (Link { local: id(self.who), remote: id(sender) }, Vec::new());
        let replies = self.step(0, sender, |streams, kept, peers, io| {
            for frame in frames {
                match frame {
                    Frame::Message { after, number, envelope, .. } => {
                        let message =
                            Numbered { after: *after, number: *number, envelope: envelope.clone() };
                        streams.receive(link, message, kept, peers, io).unwrap();
                    }
                    Frame::Fetched(batch) => streams.supply(batch, kept, peers, io).unwrap(),
                    other => panic!("{other:?}"),
                }
            }
            for ends in streams.ready().collect::<Vec<_>>() {
                while let Some(arrival) = streams.next(ends, kept, peers, io).unwrap() {
                    bodies.push(arrival.envelope.body[0]);
                }
            }
        });
        (bodies, replies)
    }
}

#[test]
fn messages_are_delivered_once_and_in_order_however_they_arrive() {
    let (mut receiver, mut sender) = (End::new(0), End::new(1));
    let [a, b, c] = [1, 2, 3].map(|body| sender.broadcast(body, &[]));
    assert_eq!(receiver.receive(1, &[c.clone(), b.clone()]).0, []);
    assert_eq!(receiver.receive(1, &[b, a.clone()]).0, [1, 2, 3]);
    assert_eq!(receiver.receive(1, &[a, c]).0, []);
}

#[test]
fn a_message_is_repeated_until_it_is_acknowledged() {
    let (mut receiver, mut sender) = (End::new(0), End::new(1));
    let [first, second] = [1, 2].map(|body| sender.broadcast(body, &[]));
    let tick =
        |end: &mut End, deltas, to| end.step(deltas, to, |streams, _, _, io| streams.tick(io));
    assert_eq!(tick(&mut sender, 3, 0), []);
    assert_eq!(tick(&mut sender, 1, 0), [first.clone(), second.clone()]);

    receiver.receive(1, &[first]);
    assert_eq!(tick(&mut receiver, 1, 1), [Frame::Ack(certify::Epoch(1), 1)]);
    let link = Link { local: id(1), remote: id(0) };
    sender.step(0, 0, |streams, _, _, io| streams.acknowledge(link, 1, io));
    assert_eq!(tick(&mut sender, 4, 0), [second]);
}

#[test]
fn a_message_holds_up_its_stream_until_the_batches_that_it_names_are_fetched() {
    let (mut receiver, mut sender) = (End::new(0), End::new(1));
    let named = batch(0, &["named"]);
    let frames = [sender.broadcast(1, std::slice::from_ref(&named)), sender.broadcast(2, &[])];
    assert_eq!(receiver.receive(1, &frames), (vec![], vec![Frame::Fetch(vec![named.digest()])]));
    assert_eq!(receiver.receive(1, &[Frame::Fetched(named)]).0, [1, 2]);
}

#[test]
fn a_message_counts_only_on_the_link_of_the_member_that_owns_its_id() {
    let (mut receiver, mut sender) = (End::new(0), End::new(1));
    let frames = [sender.broadcast(1, &[])];
    assert_eq!([2, 9, 1].map(|from| receiver.receive(from, &frames).0), [vec![], vec![], vec![1]]);
}

#[test]
fn runs_on_disk_are_found_from_any_of_their_messages_and_none_survives_from_before_a_reboot() {
    let mut sender = End::new(0);
    let message = |to, body: u8| Envelope {
        from: PermissionedId(0),
        to: Some(PermissionedId(to)),
        body: vec![body; 600 << 10].into(),
        batches: Vec::new(),
    };
    // The messages before the reboot never reach the journal, and are each a run of their own.
    for bodies in [[7, 8, 9, 10, 11, 12, 13, 14, 15], [1, 1, 1, 2, 2, 2, 3, 3, 3]] {
        sender.streams = End::new(0).streams;
        sender.fixture.step(|io| {
            let (streams, mut kept) =
                (&mut sender.streams, sender.batches.of_epoch(certify::Epoch(1)));
            streams.remove_unsaved(&mut io.disk).unwrap();
            for (body, to) in bodies.into_iter().zip([1, 2, 3].repeat(3)) {
                streams.send(message(to, body), &[], &mut kept, &mut io.disk).unwrap();
            }
            streams.save(&mut io.disk).unwrap();
        });
    }
    // This puts the stream to member 3 in the middle of the second run.
    let link = Link { local: id(0), remote: id(3) };
    let sent = sender.step(0, 3, |streams, _, _, io| streams.acknowledge(link, 4, io));
    let [Frame::Message { number: 6, envelope, .. }, ..] = &sent[..] else { panic!("not sent") };
    assert!(*envelope == message(3, 2));
}
