//! The routes.

use std::io::{BufRead, BufReader};

use log_core::{Batch, Entry};
use serde_json::{Value, json};

use crate::cluster::*;

/// The events of a stream, each as its name, its id and its data.
pub fn events(
    api: &Api,
    query: &str,
    last: Option<&str>,
) -> impl Iterator<Item = (String, String, Value)> + use<> {
    let request = api.agent.get(format!("{}/v1/stream{query}", api.url));
    let response = last
        .into_iter()
        .fold(request, |request, last| request.header("Last-Event-ID", last))
        .call()
        .unwrap();
    let lines = BufReader::new(response.into_body().into_reader()).lines().map(Result::unwrap);
    let mut fields = lines.filter_map(|line| Some(line.split_once(": ")?.1.to_owned()));
    std::iter::from_fn(move || {
        Some((fields.next()?, fields.next()?, serde_json::from_str(&fields.next()?).unwrap()))
    })
}

#[test]
fn a_transaction_can_be_submitted_read_streamed_and_proven() {
    let cluster = Cluster::running("--validators 1 --epoch-length 1h");
    let api = &cluster.nodes[0].api;
    let mut stream = events(api, "", None);
    let id = |bytes: &[u8]| Entry::client(bytes).id().to_string();
    let post = |route: &str, body: &[u8]| api.request(route, Some(body)).unwrap();
    assert_eq!(post("/v1/transactions", b"\0one"), (200, json!({ "id": id(b"\0one") })));
    assert_eq!(
        post("/v1/transactions?wait=true", b"two"),
        (200, json!({ "id": id(b"two"), "position": 1 }))
    );
    assert_eq!(post("/v1/transactions", b"two").1["position"], 1);

    let (status, receipts) = post(
        "/v1/transactions/bulk?wait=true",
        &bulk([&b"three"[..], b"\xffledger", b"three", b"two"]),
    );
    let outcomes: Vec<_> = receipts["transactions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| [&it["position"], &it["status"]])
        .collect();
    assert_eq!(
        (status, json!(outcomes)),
        (200, json!([[2, null], [null, 400], [2, null], [1, null]]))
    );
    assert_eq!(
        post("/v1/transactions/bulk?brief=true", &bulk(["two"])).1,
        json!({ "accepted": 1, "refused": 0 })
    );

    let first = api.get("/v1/log/0");
    assert_eq!(
        first,
        json!({ "position": 0, "id": id(b"\0one"), "kind": "client", "epoch": 1, "sequence": 1, "data": "006f6e65" })
    );
    assert_eq!(
        api.get("/v1/log?from=1&limit=1"),
        json!({ "entries": [api.get("/v1/log/1")], "next": 2 })
    );
    assert_eq!(api.get("/v1/log?from=9"), json!({ "entries": [], "next": 9 }));
    assert_eq!(stream.next().unwrap(), ("entry".into(), "0:1".into(), first));
    let resumed = events(api, "?from=0", Some("0:1")).take(2).map(|(.., entry)| entry);
    assert_eq!(resumed.collect::<Vec<_>>(), api.log(1..3));
    assert_eq!(
        api.get("/v1/certificates/3")["certificate"]["checkpoint"]["head"],
        api.status()["head"]
    );

    let largest = vec![7; Batch::MAX_PAYLOAD];
    assert_eq!(api.log(3..api.finalize(&largest) + 1)[0]["data"], hex::encode(largest));
    let metrics = api.metrics();
    assert!(
        metrics.contains("\npos_log_entries 4\n")
            && metrics.contains("\npos_refused_transactions_total 1\n"),
        "{metrics}"
    );
}

#[test]
fn every_error_is_a_status_with_a_reason() {
    // Alone, it finalizes nothing.
    let mut cluster = Cluster::init("--validators 4");
    cluster.nodes[0].configure("pool-mib = 1");
    cluster.nodes[0].start();
    let api = &cluster.nodes[0].api;
    api.status();
    let (large, many) = (vec![0; 5 << 20], bulk(["x"; 8193]));
    let cases: [(&str, Option<&[u8]>, u16, &str); 19] = [
        ("/v1/transactions", Some(b""), 400, "empty"),
        ("/v1/transactions?brief=true", Some(b"x"), 400, "bulk"),
        ("/v1/transactions?wiat=true", Some(b"x"), 400, "wiat"),
        ("/v1/transactions", Some(b"\xffledger\x01"), 400, "malformed"),
        ("/v1/transactions", Some(&large[..=Batch::MAX_PAYLOAD]), 413, "at most"),
        ("/v1/transactions", None, 405, "method"),
        ("/v1/transactions/bulk", Some(&large), 413, "at most"),
        ("/v1/transactions/bulk", Some(&many), 413, "8192"),
        ("/v1/transactions/bulk", Some(b"\0\0\0\x01x\0\0\0\x09short"), 400, "transaction 2"),
        ("/v1/log/0", None, 404, "position 0"),
        ("/v1/log/18446744073709551615", None, 404, "position"),
        ("/v1/log/first", None, 400, "first"),
        ("/v1/log?limit=0", None, 400, "limit"),
        ("/v1/proofs/0", None, 404, "position 0"),
        ("/v1/certificates/0", None, 404, "checkpoint"),
        ("/v1/committees/2", None, 404, "epoch 2"),
        ("/v1/accounts/me", None, 400, "64 hex digits"),
        ("/v2", None, 404, "route"),
        ("/health", None, 503, "quorum"),
    ];
    for (route, body, expected, cause) in cases {
        let (status, answer) = api.request(route, body).unwrap();
        assert!(
            status == expected && answer["error"].as_str().unwrap().contains(cause),
            "{route}: {status} {answer}"
        );
    }
    let statuses =
        (0..4u8).map(|number| api.request("/v1/transactions", Some(&[number; 400_000])).unwrap().0);
    assert_eq!(statuses.collect::<Vec<_>>(), [200, 200, 200, 429]);
}

#[test]
fn the_openapi_file_lists_the_routes_that_there_are() {
    let routes = include_str!("../../src/api/mod.rs")
        .split(".route(\"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap());
    let lines = include_str!("../../openapi.yaml").lines();
    let mut described: Vec<_> = lines
        .filter_map(|line| line.strip_prefix("  ")?.strip_suffix(':'))
        .filter(|path| path.starts_with('/'))
        .collect();
    let mut routes: Vec<_> = routes.collect();
    [&mut routes, &mut described].into_iter().for_each(|paths| paths.sort_unstable());
    assert!(routes.len() > 10 && routes == described, "{routes:?}\n{described:?}");
}

#[test]
fn neither_invalid_transactions_nor_repeats_nor_streams_get_unlimited_room() {
    let mut cluster = Cluster::init("--validators 4");
    cluster.nodes[0].start();
    let api = &cluster.nodes[0].api;
    api.status();
    let invalid = [&b"first"[..]].into_iter().chain([&b"\xffledger"[..]; 16]).chain([&b"last"[..]]);
    let receipts = api.request("/v1/transactions/bulk", Some(&bulk(invalid))).unwrap().1;
    assert!(receipts["transactions"][17]["error"].as_str().unwrap().contains("not looked at"));

    let open = |request: &[u8]| {
        let mut stream = std::net::TcpStream::connect(api.address()).unwrap();
        std::io::Write::write_all(&mut stream, request).map(|()| stream).unwrap()
    };
    let body = bulk((0..8192u16).map(u16::to_be_bytes));
    let head = format!(
        "POST /v1/transactions/bulk?wait=true HTTP/1.1\r\nHost: n\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let waiting = [(); 30].map(|()| open(&[head.as_bytes(), &body].concat()));
    // Nothing else is sent until one is turned away: a request that takes room and gives it back would leave a gap.
    waiting.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    wait_until("a refusal", || waiting.iter().any(|stream| stream.peek(&mut [0]).is_ok()));
    let (status, answer) = api.request("/v1/transactions/bulk?brief=true", Some(&body)).unwrap();
    assert!(status == 429 && answer["error"].as_str().unwrap().contains("waited for"), "{answer}");

    let _streams: Vec<_> = (0..128).map(|_| events(api, "", None)).collect();
    assert_eq!(api.request("/v1/stream", None).unwrap().0, 503);
    assert_eq!(api.request("/v1/status", None).unwrap().0, 200);
}
