//! Junk, oversized frames, slow readers and floods of connections, on both ports.
#![cfg(target_os = "linux")]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::{process::Command, time::Duration};

use certify::Sequence;
use epoch_compiler::ChainId;
use epoch_compiler::wire::{Frame, Header, Packet};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::cluster::*;
use crate::guest;
use crate::linked_guest::{self, LinkedGuest};

/// Opens connections that say `bytes`, and then neither write nor read.
fn crowd(address: SocketAddr, count: usize, bytes: &[u8]) -> Vec<TcpStream> {
    let open = |_| {
        let mut stream = TcpStream::connect(address).ok()?;
        stream.set_write_timeout(Some(Duration::from_millis(200))).ok()?;
        _ = stream.write_all(bytes);
        Some(stream)
    };
    (0..count).filter_map(open).collect()
}

fn junk(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

fn junk_packets(header: &Header) -> impl Iterator<Item = Vec<u8>> + use<> {
    let packets = [
        junk(1 << 20),
        [header.with([]), junk(1 << 20)].concat(),
        header.with(&vec![Frame::Probe; 1 << 18]),
    ];
    packets.into_iter().cycle().take(24)
}

/// The same as other guests do with the first release's protocol. Returns the guests that stay.
fn abuse_links(node: &Node, chain: &str, header: &Header) -> Vec<LinkedGuest> {
    let connect = || LinkedGuest::connect(node.listens(), chain).expect("a guest is let in");
    for (kind, len, bytes) in [
        (linked_guest::PACKET, Packet::MAX_SIZE + 1, &[][..]),
        (linked_guest::TUNNEL, 99, &[9; 99]),
    ] {
        let mut rulebreaker = connect();
        rulebreaker.send(kind, len, bytes).unwrap();
        rulebreaker.wait_until_closed();
    }
    let mut flooder = connect();
    for packet in junk_packets(header) {
        flooder.send_packet(&packet).expect("junk is read and dropped");
    }
    let hoard = |_| {
        // It asks for the whole log and reads none of it, and then stalls in the largest packet.
        let mut guest = connect();
        for _ in 0..8 {
            _ = guest.send_packet(&header.with(&[Frame::Request(Sequence(1)), Frame::Follow]));
        }
        _ = guest.send(linked_guest::OPEN, Packet::MAX_SIZE, &[]);
        _ = guest.send(linked_guest::PART, 1 << 20, &[0; 1 << 20]);
        guest
    };
    let hoarders = (0..8).map(hoard).collect();
    drop(crowd(node.listens(), 50, &[linked_guest::NEGOTIATION, &junk(1 << 16)].concat()));
    hoarders
}

/// Holds whatever stays open.
fn abuse(node: &Node, runtime: &tokio::runtime::Runtime) -> impl Sized + use<> {
    let chain = node.api.status()["chain"].as_str().unwrap().to_owned();
    let header = Header::new(
        &serde_json::from_value::<ChainId>(chain.as_str().into()).unwrap(),
        Sequence(0),
    );
    let guests = runtime.block_on(async {
        let mut held = Vec::new();
        let connect = async |snapshot| {
            guest::connect(node.listens(), &chain, snapshot).await.expect("a guest is let in")
        };
        let mut oversized = connect(false).await;
        oversized.write_all(&(Packet::MAX_SIZE as u32 + 1).to_be_bytes()).await.unwrap();
        _ = oversized.read_to_end(&mut Vec::new()).await;

        let mut flooder = connect(false).await;
        for packet in junk_packets(&header) {
            guest::send(&mut flooder, &packet).await.expect("junk is read and dropped");
        }
        // They ask for the whole log, or a snapshot, and read none of it.
        for number in 0..12 {
            let mut stream = connect(number % 4 == 0).await;
            for _ in 0..8 {
                guest::send(
                    &mut stream,
                    &header.with(&[Frame::Request(Sequence(1)), Frame::Follow]),
                )
                .await;
            }
            held.push(stream);
        }
        let linked = abuse_links(node, &chain, &header);
        for _ in 0..40 {
            held.extend(guest::connect(node.listens(), &chain, false).await);
        }
        (held, linked)
    });
    let (api, peers) = (node.api.address(), node.listens());
    [api, peers].into_iter().for_each(|address| drop(crowd(address, 50, &junk(1 << 16))));
    let large =
        b"POST /v1/transactions/bulk HTTP/1.1\r\nHost: n\r\nContent-Length: 4000000\r\n\r\n";
    let held = [
        crowd(api, 30, b"GET /v1/log?from=0 HTTP/1.1\r\nHost: n\r\n\r\n".repeat(8).as_slice()),
        crowd(api, 10, b"GET /v1/stream?from=0 HTTP/1.1\r\nHost: n\r\n\r\n"),
        crowd(api, 10, &[large, &junk(1 << 20)[..]].concat()),
        crowd(api, 300, b"GET /v1/sta"),
        crowd(peers, 200, b""),
    ];
    let mut refused = crowd(
        api,
        1,
        b"POST /v1/transactions HTTP/1.1\r\nHost: n\r\nContent-Length: 99999999999\r\n\r\n",
    );
    let mut answer = [0; 12];
    refused[0].read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 413");
    (guests, held)
}

/// The least memory that `node` has within a second.
fn at_rest(node: &Node) -> u64 {
    let sample = |_| (std::thread::sleep(Duration::from_millis(100)), node.mebibytes()).1;
    (0..10).map(sample).min().unwrap()
}

#[test]
fn abuse_neither_stops_finality_nor_grows_memory() {
    // Nothing is final without the node under attack.
    let mut cluster = Cluster::init("--validators 2 --epoch-length 2s");
    cluster.nodes[0].start();
    // glibc keeps freed buffers, and how many is a matter of timing. Told not to, it shows what a node holds on to.
    cluster.nodes[1]
        .start_with(Command::new(BINARY).arg("run").env("MALLOC_MMAP_THRESHOLD_", "65536"));
    let [ordinary, thrifty] = &cluster.nodes[..] else { unreachable!() };
    cluster.nodes.iter().for_each(|node| drop(node.api.get("/health")));
    (0..8u8).for_each(|number| _ = ordinary.api.finalize([number; 1_000_000]));
    let (runtime, mut sizes) = (guest::runtime(), Vec::new());
    for round in 0..4 {
        for (node, other) in [(ordinary, thrifty), (thrifty, ordinary)] {
            let held = abuse(node, &runtime);
            node.api.finalize(format!("at {}, in round {round}", node.id));
            other.api.finalize(format!("away from {}, in round {round}", node.id));
            drop(held);
            wait_until("the guests to go", || node.api.status()["peers"] == 1);
        }
        sizes.push(at_rest(thrifty));
    }
    let peaks = [ordinary, thrifty].map(Node::peak_mebibytes);
    assert!(peaks.iter().all(|peak| *peak < 300), "{peaks:?} MiB at the most");
    assert!(sizes[3] < sizes[0].max(sizes[1]) + 16, "{sizes:?} MiB between attacks");
    cluster.nodes.iter_mut().for_each(Node::terminate);
}

#[test]
fn guests_cannot_crowd_out_a_validator() {
    let mut cluster = Cluster::init("--validators 2");
    cluster.nodes[0].configure("guests = 3");
    cluster.nodes[0].bootstrap_from(&cluster.nodes[0].contact);
    cluster.nodes[0].start();
    let (runtime, chain) =
        (guest::runtime(), cluster.nodes[0].api.status()["chain"].as_str().unwrap().to_owned());
    for _ in 0..8 {
        if let Some(mut stream) =
            runtime.block_on(guest::connect(cluster.nodes[0].listens(), &chain, false))
        {
            runtime.spawn(async move {
                while guest::send(&mut stream, &[]).await.is_some() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            });
        }
    }
    wait_until("the guests", || cluster.nodes[0].api.status()["peers"] == 3);
    cluster.nodes[1].start();
    cluster.nodes[1].api.finalize("in spite of them");
    assert_eq!(cluster.nodes[0].api.status()["peers"], 4);
}

#[test]
fn records_that_guests_offer_to_kademlia_are_not_remembered() {
    let mut cluster = Cluster::init("--validators 1");
    cluster.nodes[0].start();
    let (node, runtime) = (&cluster.nodes[0], guest::runtime());
    node.api.finalize("before them");
    let before = at_rest(node);
    // Postcard writes a length as protobuf does.
    let with_length = |bytes: &[u8]| postcard::to_stdvec(bytes).unwrap();
    // The keys take 61 MiB in all. They come in short visits, since a guest that does not greet is soon disconnected.
    for _ in 0..20 {
        runtime.block_on(async {
            let negotiation = b"\x13/multistream/1.0.0\n\x0b/pos/kad/1\n";
            let mut stream = guest::open_stream(node.listens(), negotiation).await.unwrap();
            stream.read_exact(&mut vec![0; negotiation.len()]).await.unwrap();
            for _ in 0..200 {
                // A request to store is the default type of message. Field 3 is the record, and its field 1 the key.
                let record = [vec![1 << 3 | 2], with_length(&junk(16_000))].concat();
                let request = [vec![3 << 3 | 2], with_length(&record)].concat();
                stream.write_all(&with_length(&request)).await.unwrap();
                let mut len = [0; 3];
                stream.read_exact(&mut len).await.unwrap();
                let len: usize = postcard::from_bytes(&len).unwrap();
                stream.read_exact(&mut vec![0; len]).await.unwrap();
            }
        });
    }
    let after = at_rest(node);
    assert!(after < before + 24, "from {before} MiB to {after} MiB");
}
