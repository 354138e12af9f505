//! Networks on loopback with no validator behind them, and members that the tests speak for.

mod links;
mod puppet;

use epoch_compiler::Packet;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use log_core::Digest;

use super::*;
use crate::config::Contact;
use crate::mailbox::{self, Inbox};
use puppet::{Puppet, Release};

const CHAIN: ChainId = ChainId(Digest([1; 32]));
const LARGEST: usize = Packet::MAX_SIZE;
/// How many of the largest packets fit the reserve.
const RESERVE_SLOTS: u8 = 6;

/// The members are numbered. Member 0 has nearly all the weight, member 1 has 1%, and those from 2 on have one unit.
const HEAVY: u8 = 0;
const MIDDLE: u8 = 1;
const FIRST_LIGHT: u8 = 2;

fn key(member: u8) -> SecretKey {
    SecretKey::from_seed([member; 32])
}

fn id(member: u8) -> ValidatorId {
    ValidatorId::of(&key(member).public())
}

fn committee(size: u8) -> Shares {
    let weight = |member| match member {
        HEAVY => 99_000_000,
        MIDDLE => 1_000_000,
        _ => 1,
    };
    Shares::new([(0..size).map(|member| (id(member), weight(member))).collect()], &[])
}

fn snapshot_pieces() -> impl Iterator<Item = Vec<u8>> {
    [5, 3 << 20, 70_000].into_iter().map(|len| (0..len).map(|at| (at % 251) as u8).collect())
}

async fn until(what: &str, mut done: impl FnMut() -> bool) {
    let wait = async {
        while !done() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let waited = tokio::time::timeout(Duration::from_secs(60), wait).await;
    waited.unwrap_or_else(|_| panic!("gave up waiting for {what}"));
}

struct Node {
    network: Network,
    inbox: Inbox,
    _folder: tempfile::TempDir,
}

impl Node {
    /// A member of a committee of 100, with room for two guests.
    fn start(member: u8, bootstrap: Option<(u8, SocketAddr)>) -> Self {
        let settings = "version = 1\nlisten = '127.0.0.1:0'\napi = '127.0.0.1:0'\nguests = 2";
        let mut config: Config = toml::from_str(settings).unwrap();
        let contact =
            |(member, at): (u8, SocketAddr)| Contact { id: id(member), address: at.to_string() };
        config.bootstrap.extend(bootstrap.map(contact));
        let ((driver, inbox), folder) = (mailbox::channel(), tempfile::tempdir().unwrap());
        let wiring = Wiring {
            chain: CHAIN,
            driver,
            metrics: Metrics::new(),
            snapshot: Box::new(|take| _ = snapshot_pieces().try_for_each(take)),
            peers_file: folder.path().join("peers.json"),
        };
        let (network, running) = Network::open(&key(member), &config, wiring).unwrap();
        network.set_known(committee(100));
        tokio::spawn(running);
        Self { network, inbox, _folder: folder }
    }

    fn address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.network.0.port).into()
    }

    fn send(&self, to: u8, len: usize) {
        self.network.send(vec![Packet {
            from: self.network.0.id,
            to: id(to),
            bytes: vec![7; len],
        }]);
    }

    fn dropped(&self) -> u64 {
        self.network.0.metrics.dropped_packets.get()
    }

    /// The sender and the length of each packet in the mailbox, once there is one.
    async fn receive(&self) -> Vec<(ValidatorId, usize)> {
        until("a packet", || !self.inbox.packets.bell.is_empty()).await;
        let steps = std::iter::repeat_with(|| self.inbox.packets.take());
        let packets = steps.take_while(|step| !step.is_empty()).flatten();
        packets.map(|it| (it.packet.from, it.packet.bytes.len())).collect()
    }

    /// Waits until the node has looked for room for packets of this many bytes in all.
    async fn has_begun(&self, bytes: usize) {
        let received = &self.network.0.metrics.received_bytes;
        until("it to begin to read", || received.get() == bytes as u64).await;
    }

    async fn linked_to(&self, member: u8) {
        until("a link", || self.network.connected().contains(&id(member))).await;
    }
}

/// Runs each of these tests with peers of the first release, and with peers of this one.
macro_rules! with_each_release {
    ($($test:ident,)*) => {$(
        mod $test {
            #[tokio::test]
            async fn first_release() {
                super::$test(super::Release::First).await;
            }

            #[tokio::test]
            async fn this_release() {
                super::$test(super::Release::This).await;
            }
        }
    )*};
}

with_each_release! {
    light_members_that_stall_in_a_packet_lose_the_reserve_and_keep_their_links,
    light_members_fill_no_more_of_the_mailbox_than_the_reserve_even_by_connecting_again,
    light_members_that_read_nothing_hold_only_the_reserve_and_lose_it_to_a_heavier_one,
    a_guest_gets_no_more_room_by_connecting_again,
    members_that_leave_stay_connected_only_as_far_as_guests_may,
}

async fn light_members_that_stall_in_a_packet_lose_the_reserve_and_keep_their_links(
    release: Release,
) {
    let node = Node::start(HEAVY, None);
    let mut stallers = Vec::new();
    for member in FIRST_LIGHT..FIRST_LIGHT + RESERVE_SLOTS {
        let mut puppet = Puppet::connect(release, member, &node).await;
        puppet.announce(LARGEST).await.unwrap();
        puppet.write(&vec![0; 1 << 20]).await.unwrap();
        stallers.push(puppet);
    }
    node.has_begun(stallers.len() * LARGEST).await;
    let middle = Node::start(MIDDLE, Some((HEAVY, node.address())));
    middle.linked_to(HEAVY).await;
    middle.send(HEAVY, LARGEST);
    assert_eq!(node.receive().await, [(id(MIDDLE), LARGEST)]);

    let mut lens = Vec::new();
    for puppet in &mut stallers {
        puppet.write(&vec![0; LARGEST - (1 << 20)]).await.unwrap();
        puppet.send(5).await.unwrap();
        loop {
            lens.extend(node.receive().await.into_iter().map(|(_, len)| len));
            if lens.last() == Some(&5) {
                break;
            }
        }
    }
    let largest = lens.iter().filter(|len| **len == LARGEST).count();
    assert_eq!((largest, node.dropped()), (stallers.len() - 1, 1));
}

async fn light_members_fill_no_more_of_the_mailbox_than_the_reserve_even_by_connecting_again(
    release: Release,
) {
    let node = Node::start(HEAVY, None);
    for member in [0, 0, 0, 0, 1, 2, 3, 4].map(|number| FIRST_LIGHT + number) {
        Puppet::connect(release, member, &node).await.send_and_leave(LARGEST, &node).await;
    }
    assert_eq!(node.dropped(), 2);

    // A heavier member's packet takes the place of what one light member has queued.
    Puppet::connect(release, MIDDLE, &node).await.send_and_leave(LARGEST, &node).await;
    let waiting = node.receive().await;
    assert_eq!(waiting[0], (id(MIDDLE), LARGEST));
    assert!(waiting.len() <= RESERVE_SLOTS.into());
    assert_eq!(waiting.len() as u64 + node.dropped(), 9);
}

async fn light_members_that_read_nothing_hold_only_the_reserve_and_lose_it_to_a_heavier_one(
    release: Release,
) {
    let node = Node::start(HEAVY, None);
    let light = FIRST_LIGHT..FIRST_LIGHT + RESERVE_SLOTS + 4;
    for member in light.clone() {
        Puppet::idle(release, member, &node).await;
    }
    let middle = Node::start(MIDDLE, Some((HEAVY, node.address())));
    node.linked_to(MIDDLE).await;
    light.clone().for_each(|member| node.send(member, LARGEST));
    assert_eq!(node.dropped(), 4);

    node.send(MIDDLE, LARGEST);
    assert_eq!(middle.receive().await, [(id(HEAVY), LARGEST)]);
    let connected = node.network.connected();
    assert_eq!(light.filter(|member| !connected.contains(&id(*member))).count(), 1);
}

async fn a_guest_gets_no_more_room_by_connecting_again(release: Release) {
    let (node, guest) = (Node::start(HEAVY, None), 200);
    let common = [MAX_GUESTS_QUEUED_BYTES / 3; 3];
    // The node's two guests may have eight streams between them, each with a reserve.
    for len in common.into_iter().chain([GUEST_RESERVE; 10]) {
        Puppet::connect(release, guest, &node).await.send_and_leave(len, &node).await;
    }
    assert_eq!((node.inbox.guests.len(), node.dropped()), (3 + 8, 2));
}

async fn members_that_leave_stay_connected_only_as_far_as_guests_may(release: Release) {
    let node = Node::start(HEAVY, None);
    for member in 1..8 {
        Puppet::idle(release, member, &node).await;
    }
    node.network.set_known(committee(2));
    let expected = BTreeSet::from([MIDDLE, 2, 3].map(id));
    until("the newest to go", || node.network.connected() == expected).await;
}

#[tokio::test]
async fn an_answer_to_a_lookup_causes_few_dials_and_none_to_strangers() {
    let (missing, stranger) = (FIRST_LIGHT, 200);
    let listener = || {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        listener
    };
    let (of_missing, of_stranger): (Vec<_>, _) =
        ((0..50).map(|_| listener()).collect(), [listener()]);
    let listed = |member, listeners: &[TcpListener]| {
        let addresses = listeners.iter().map(|it| ids::multiaddr(it.local_addr().unwrap()));
        let addresses: Vec<_> = addresses.map(|address| field(2, &address.to_vec())).collect();
        let peer = field(1, &ids::peer_id(&id(member)).unwrap().to_bytes());
        field(8, &[peer, addresses.concat()].concat())
    };
    // Field 1 says that the message is about finding a node.
    let answer = [vec![1 << 3, 4], listed(stranger, &of_stranger), listed(missing, &of_missing)];
    let negotiation = b"\x13/multistream/1.0.0\n\x0b/pos/kad/1\n".to_vec();

    let node = Node::start(HEAVY, None);
    let reply = [negotiation, with_length(&answer.concat())].concat();
    let _liar = Puppet::answering(MIDDLE, &node, reply).await;
    // Each dial fails at once, as its connection is dropped, so the node goes on to any other address that it has.
    let (mut dialled, mut dials) = (BTreeSet::new(), 0);
    until("many dials", || {
        for (number, listener) in of_missing.iter().enumerate() {
            if listener.accept().is_ok() {
                dialled.insert(number);
                dials += 1;
            }
        }
        dials >= 9
    })
    .await;
    assert_eq!(dialled, BTreeSet::from([0, 1, 2]));
    assert!(of_stranger[0].accept().is_err());
}

/// A field of a protobuf message that holds bytes.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [vec![number << 3 | 2], with_length(bytes)].concat()
}

/// Postcard writes a length as protobuf does.
fn with_length(bytes: &[u8]) -> Vec<u8> {
    postcard::to_stdvec(bytes).unwrap()
}
