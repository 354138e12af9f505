//! What only a link does: packets in parts, the order of packets, and the tunnel.

use certify::{Epoch, Sequence};
use epoch_compiler::wire::{self, Envelope, Header};
use stake::PermissionedId;

use super::*;
use crate::net::framing::{HEARTBEAT_INTERVAL, Hello, IDLE_TIMEOUT, MESSAGE_TIMEOUT};
use crate::net::link::Frame;

const GUEST: u8 = 200;

fn random(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

fn packet(frame: wire::Frame) -> Vec<u8> {
    Header::new(&CHAIN, Sequence(0)).with(&[frame])
}

fn message_naming(batches: Vec<Digest>) -> Vec<u8> {
    let envelope = Envelope { from: PermissionedId(0), to: None, body: [7].into(), batches };
    packet(wire::Frame::Message { epoch: Epoch(0), after: 0, number: 1, envelope })
}

/// Two nodes with one connection between them.
async fn pair() -> (Node, Node) {
    let heavy = Node::start(HEAVY, None);
    let middle = Node::start(MIDDLE, Some((HEAVY, heavy.address())));
    middle.linked_to(HEAVY).await;
    heavy.linked_to(MIDDLE).await;
    (heavy, middle)
}

impl Node {
    fn queue(&self, to: u8, head: &[u8], payload: &[u8]) {
        let (shared, to) = (&self.network.0, id(to));
        let message = Message { head: head.to_vec(), payload: payload.into() };
        shared.outboxes.read()[&to].last().unwrap().push(to, message, shared).unwrap();
    }

    async fn receive_bytes(&self, count: usize) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        until("the packets", || {
            packets.extend(self.inbox.packets.take().into_iter().map(|it| it.packet.bytes));
            packets.len() >= count
        })
        .await;
        packets
    }

    fn is_linked_to(&self, member: u8) -> bool {
        self.network.connected().contains(&id(member))
    }
}

/// Moves the clock on, and gives the node's tasks time to notice.
async fn pass(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
    tokio::time::sleep(Duration::from_millis(20)).await;
}

#[tokio::test]
async fn packets_arrive_whole_wherever_their_two_parts_meet() {
    let (heavy, middle) = pair().await;
    let mut sent = Vec::new();
    for len in [1, 16 << 10, (256 << 10) - 1, 256 << 10, (256 << 10) + 1, 700_000] {
        for head in [0, 1, len / 2, len - 1, len] {
            // Packets of no known version keep their order.
            let bytes = [vec![0], random(len - 1)].concat();
            middle.queue(HEAVY, &bytes[..head], &bytes[head..]);
            sent.push(bytes);
        }
    }
    assert!(heavy.receive_bytes(sent.len()).await == sent);
}

#[tokio::test]
async fn votes_pass_a_backlog_and_whatever_names_batches_does_not() {
    let (heavy, middle) = pair().await;
    let batch = vec![0; 1 << 20];
    let (proposal, vote) = (message_naming(vec![Digest([1; 32])]), message_naming(Vec::new()));
    let offer = packet(wire::Frame::Offer(vec![Digest([1; 32])]));
    let ack = packet(wire::Frame::Ack(Epoch(0), 1));
    for bytes in [&batch, &proposal, &vote, &batch, &offer, &ack] {
        middle.queue(HEAVY, bytes, &[]);
    }
    let expected = [vote, ack, batch.clone(), proposal, batch, offer];
    assert!(heavy.receive_bytes(6).await == expected);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_vote_waits_behind_little_in_the_socket_of_a_slow_peer() {
    let node = Node::start(MIDDLE, None);
    let mut puppet = Puppet::connect(Release::This, HEAVY, &node).await;
    node.send(HEAVY, LARGEST);
    let (sent, mut before) = (&node.network.0.metrics.sent_bytes, 0);
    while before == 0 || before < sent.get() {
        before = sent.get();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let vote = message_naming(Vec::new());
    node.queue(HEAVY, &vote, &[]);

    let mut ahead = 0;
    loop {
        match puppet.next_frame().await.unwrap() {
            Frame::Packet(len) if len == vote.len() => break,
            Frame::Part(len) => ahead += len,
            _ => {}
        }
    }
    assert!(ahead <= 1 << 20, "{ahead} bytes came first");
}

#[tokio::test]
async fn a_snapshot_crosses_the_tunnel_beside_packets() {
    let (heavy, middle) = pair().await;
    let mut pieces = middle.network.fetch_snapshot(id(HEAVY));
    heavy.send(MIDDLE, LARGEST);
    for piece in snapshot_pieces() {
        assert!(pieces.recv().await == Some(piece));
    }
    assert_eq!(pieces.recv().await, None);
    assert_eq!(middle.receive().await, [(id(HEAVY), LARGEST)]);
}

#[tokio::test]
async fn a_node_finds_a_member_through_the_tunnel() {
    let (heavy, _middle) = pair().await;
    Node::start(FIRST_LIGHT, Some((HEAVY, heavy.address()))).linked_to(MIDDLE).await;
}

#[tokio::test]
async fn a_frame_that_breaks_the_rules_ends_the_link() {
    use Frame::*;
    let node = Node::start(HEAVY, None);
    let frames = |frames: &[Frame]| frames.iter().flat_map(|frame| frame.encode()).collect();
    for bytes in [
        vec![4, 0, 0, 0, 1],
        frames(&[Packet(LARGEST + 1)]),
        frames(&[Open(LARGEST + 1)]),
        frames(&[Open(0)]),
        frames(&[Open(9), Open(9)]),
        frames(&[Open(9), Part(10)]),
        frames(&[Open(9), Part(0)]),
        frames(&[Part(1)]),
        frames(&[Tunnel(0)]),
        frames(&[Tunnel((16 << 10) + 1)]),
        [frames(&[Tunnel(12)]), vec![9; 12]].concat(),
    ] {
        let mut puppet = Puppet::connect(Release::This, GUEST, &node).await;
        puppet.write(&bytes).await.unwrap();
        let mut heartbeats = 0;
        while let Ok(frame) = puppet.next_frame().await {
            heartbeats += usize::from(frame == Packet(0));
        }
        assert!(heartbeats < 3, "only the timeout ended the link after {bytes:?}");
        until("it to go", || !node.is_linked_to(GUEST)).await;
    }
    assert!(node.inbox.guests.is_empty());
}

#[tokio::test]
async fn a_peer_of_another_chain_is_not_heard() {
    let node = Node::start(HEAVY, None);
    let mut session = puppet::session(MIDDLE, &node).await;
    let hello = Hello { snapshot: false, port: 0 }.encode(&ChainId(Digest([2; 32])));
    session.writer.encrypt([&hello, &Frame::Packet(1).encode(), &[7]]).unwrap();
    session.writer.flush().await.unwrap();
    while session.reader.read_exact(&mut [0]).await.is_ok() {}
    assert!(node.inbox.packets.bell.is_empty());
}

#[tokio::test]
async fn a_link_ends_if_its_peer_is_silent_or_never_finishes_a_packet_or_reads_nothing() {
    let node = Node::start(HEAVY, None);
    let [mute, silent, unfinished, deaf, sound] = [2, 3, 4, 5, 6];
    let _mute = puppet::session(mute, &node).await;
    node.linked_to(mute).await;
    let _silent = Puppet::connect(Release::This, silent, &node).await;
    let mut beating = Vec::new();
    for member in [unfinished, deaf, sound] {
        beating.push(Puppet::connect(Release::This, member, &node).await);
    }
    beating[0].write(&Frame::Open(9).encode()).await.unwrap();
    node.send(deaf, LARGEST);

    let mut beat_for = async |time: Duration| {
        for _ in 0..time.as_secs() / HEARTBEAT_INTERVAL.as_secs() {
            for puppet in &mut beating {
                _ = puppet.send(0).await;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
            pass(HEARTBEAT_INTERVAL).await;
        }
    };
    beat_for(IDLE_TIMEOUT + HEARTBEAT_INTERVAL).await;
    assert_eq!(node.network.connected(), [unfinished, deaf, sound].map(id).into());
    beat_for(MESSAGE_TIMEOUT - IDLE_TIMEOUT).await;
    assert_eq!(node.network.connected(), [id(sound)].into());
}

#[tokio::test]
async fn an_open_packet_loses_recalled_room_even_while_its_sender_stalls_in_another() {
    let node = Node::start(HEAVY, None);
    let mut stallers = Vec::new();
    for member in FIRST_LIGHT..FIRST_LIGHT + RESERVE_SLOTS {
        let mut puppet = Puppet::connect(Release::This, member, &node).await;
        puppet.write(&Frame::Open(LARGEST).encode()).await.unwrap();
        puppet.announce(1).await.unwrap();
        stallers.push(puppet);
    }
    node.has_begun(stallers.len() * (LARGEST + 1)).await;
    // Had the recalled packets stayed in memory, they would leave no room for the last of these.
    let shared = &node.network.0;
    let share = shared.share(&id(MIDDLE)).unwrap();
    let mut grants = Vec::new();
    for _ in 0..RESERVE_SLOTS {
        grants.push(shared.from_known.try_grant(id(MIDDLE), share, LARGEST).unwrap());
    }
    let share = shared.share(&id(HEAVY)).unwrap();
    let _own_room = shared.from_known.try_grant(id(HEAVY), share, LARGEST).unwrap();
    let borrow = shared.from_known.grant(id(HEAVY), share, LARGEST);
    tokio::time::timeout(IDLE_TIMEOUT / 2, borrow).await.unwrap();
    assert_eq!(node.network.connected().len(), stallers.len());
}
