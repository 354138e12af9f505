//! Nodes as child processes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, OpenOptions};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::TcpSocket;

pub use crate::client::{Api, bulk};

pub const BINARY: &str = env!("CARGO_BIN_EXE_pos-node");
/// It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "still waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    wait_for(what, || done().then_some(()));
}

/// Runs a command whose words have no spaces. Gives its exit code and all that it printed.
pub fn command(words: &str) -> (i32, String) {
    command_of(Path::new(BINARY), words)
}

fn command_of(binary: &Path, words: &str) -> (i32, String) {
    let output = Command::new(binary).args(words.split_whitespace()).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
pub fn succeeds(words: &str) -> String {
    let (code, text) = command(words);
    assert_eq!(code, 0, "{text}");
    text
}

#[track_caller]
pub fn fails(words: &str, expected: i32, cause: &str) {
    let (code, text) = command(words);
    assert!(code == expected && text.contains(cause), "{code}: {text}");
}

/// Whether no other test has had this address. A port is unbound while its node is down, and may be given out again.
fn claim(address: SocketAddr) -> bool {
    static CLAIMED: std::sync::Mutex<BTreeSet<SocketAddr>> = std::sync::Mutex::new(BTreeSet::new());
    CLAIMED.lock().unwrap().insert(address)
}

/// Keeps the system from giving this port to another socket while its node is down. The socket never listens, so
/// Linux lets the node bind the same port. Other systems do not, and get no reservation.
fn reserve(address: SocketAddr) -> std::io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    if cfg!(target_os = "linux") {
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
    }
    Ok(socket)
}

pub fn free_address() -> SocketAddr {
    let bind =
        || std::net::TcpListener::bind("127.0.0.1:0").and_then(|held| held.local_addr()).ok();
    std::iter::from_fn(bind).find(|address| claim(*address)).unwrap()
}

pub struct Node {
    pub home: PathBuf,
    pub id: String,
    pub contact: String,
    pub api: Api,
    pub child: Option<Child>,
}

impl Node {
    pub fn start(&mut self) {
        self.start_with(Command::new(BINARY).arg("run"));
    }

    pub fn start_with(&mut self, command: &mut Command) {
        let log = OpenOptions::new().create(true).append(true).open(self.home.join("log")).unwrap();
        assert!(self.child.is_none());
        self.child = Some(
            command.arg("--home").arg(&self.home).stdin(Stdio::null()).stderr(log).spawn().unwrap(),
        );
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    #[track_caller]
    pub fn exit(&mut self) -> ExitStatus {
        let status =
            wait_for("the node to exit", || self.child.as_mut().unwrap().try_wait().unwrap());
        self.child = None;
        status
    }

    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        assert_eq!(self.exit().code(), None, "it had exited by itself");
    }

    #[track_caller]
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.exit().success());
    }

    pub fn logged(&self) -> String {
        fs::read_to_string(self.home.join("log")).unwrap_or_default()
    }

    pub fn listens(&self) -> SocketAddr {
        self.contact.split_once('@').unwrap().1.parse().unwrap()
    }

    /// Puts these lines at the top of its config.
    pub fn configure(&self, lines: &str) {
        let path = self.home.join("config.toml");
        fs::write(&path, format!("{lines}\n{}", fs::read_to_string(&path).unwrap())).unwrap();
    }

    pub fn bootstrap_from(&self, contact: &str) {
        self.bootstrap_from_all(&[contact]);
    }

    pub fn bootstrap_from_all(&self, contacts: &[&str]) {
        let contacts: String = contacts.iter().map(|contact| format!("{contact:?},")).collect();
        let text = fs::read_to_string(self.home.join("config.toml")).unwrap();
        let others: String =
            text.split_inclusive('\n').filter(|line| !line.starts_with("    \"")).collect();
        fs::write(
            self.home.join("config.toml"),
            others.replace("bootstrap = [", &format!("bootstrap = [{contacts}")),
        )
        .unwrap();
    }

    /// Copies the whole folder of a stopped node, with its signer's record.
    pub fn back_up(&self) -> PathBuf {
        let backup = self.home.with_extension("backup");
        assert!(
            Command::new("cp").arg("-Rp").args([&self.home, &backup]).status().unwrap().success()
        );
        backup
    }

    pub fn restore(&self, backup: PathBuf) {
        fs::remove_dir_all(&self.home).and_then(|()| fs::rename(backup, &self.home)).unwrap();
    }

    /// Its resident memory.
    pub fn mebibytes(&self) -> u64 {
        self.memory("VmRSS:")
    }

    /// The most that this has been.
    pub fn peak_mebibytes(&self) -> u64 {
        self.memory("VmHWM:")
    }

    fn memory(&self, field: &str) -> u64 {
        let pid = self.child.as_ref().unwrap().id();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
    }

    /// A command on this node's folder.
    pub fn words(&self, words: &str) -> String {
        format!("{words} --home {}", self.home.display())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = (child.kill(), child.wait());
        }
        if std::thread::panicking() {
            let logged = self.logged();
            let lines: Vec<_> = logged.lines().collect();
            eprintln!(
                "{}:\n{}",
                self.home.display(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}

pub fn sorted_ids<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> BTreeSet<String> {
    nodes.into_iter().map(|node| node.id.clone()).collect()
}

/// What [`Api::missing`] gives if these nodes are all missing for one reason.
pub fn missing_for(nodes: &[Node], reason: &str) -> BTreeMap<String, String> {
    nodes.iter().map(|node| (node.id.clone(), reason.into())).collect()
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub dir: TempDir,
    _ports: Vec<TcpSocket>,
}

impl Cluster {
    /// No node is started.
    pub fn init(flags: &str) -> Self {
        Self::init_with(Path::new(BINARY), flags)
    }

    pub fn init_with(binary: &Path, flags: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let (code, text) =
            command_of(binary, &format!("init --json --dir {} {flags}", dir.path().display()));
        assert_eq!(code, 0, "{text}");
        let listed: Vec<Value> = serde_json::from_str(&text).unwrap();
        let node = |listed: &Value| {
            let [home, id, contact, api] =
                ["home", "id", "contact", "api"].map(|field| listed[field].as_str().unwrap());
            Node {
                home: home.into(),
                id: id.into(),
                contact: contact.into(),
                api: Api::new(api),
                child: None,
            }
        };
        let nodes: Vec<_> = listed.iter().map(node).collect();
        let addresses = nodes.iter().flat_map(|node| [node.listens(), node.api.address()]);
        match addresses.map(|address| reserve(address).ok().filter(|_| claim(address))).collect() {
            Some(_ports) => Self { nodes, dir, _ports },
            None => Self::init_with(binary, flags),
        }
    }

    /// Starts the first `count` nodes, and waits until they are well.
    pub fn start(&mut self, count: usize) {
        self.nodes[..count].iter_mut().for_each(Node::start);
        self.nodes[..count].iter().for_each(|node| drop(node.api.get("/health")));
    }

    pub fn running(flags: &str) -> Self {
        let mut cluster = Self::init(flags);
        cluster.start(cluster.nodes.len());
        cluster
    }

    /// Runs `work` while clients submit to every node, and gives the id of each transaction that was acknowledged.
    pub fn under_load(&mut self, work: impl FnOnce(&mut Self)) -> BTreeSet<String> {
        let (over, run) = (&AtomicBool::new(false), fastrand::u64(..));
        std::thread::scope(|scope| {
            let client = |node: &Node| {
                let api = node.api.clone();
                scope.spawn(move || {
                    let mut acknowledged = Vec::new();
                    for request in (0..).take_while(|_| !over.load(Ordering::Relaxed)) {
                        // Some batches are small enough for the write-ahead log, and some go to the payload files.
                        let padding = if request % 4 == 0 { 3000 } else { 0 };
                        let body = bulk((0..8).map(|number| {
                            format!("{run} {} {request} {number:padding$}", api.url)
                        }));
                        if let Some((200, receipts)) =
                            api.request("/v1/transactions/bulk", Some(&body))
                        {
                            let receipts = receipts["transactions"].as_array().unwrap().iter();
                            acknowledged
                                .extend(receipts.filter_map(|receipt| {
                                    Some(receipt["id"].as_str()?.to_owned())
                                }));
                        }
                        std::thread::sleep(Duration::from_millis(60));
                    }
                    acknowledged
                })
            };
            let clients: Vec<_> = self.nodes.iter().map(client).collect();
            let worked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(self)));
            over.store(true, Ordering::Relaxed);
            worked.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        })
    }

    /// Every acknowledged transaction is in the log once, the nodes that are up agree, and none knows of evidence.
    #[track_caller]
    pub fn assert_nothing_lost(&self, acknowledged: &BTreeSet<String>) {
        let up: Vec<_> =
            self.nodes.iter().filter(|node| node.child.is_some()).map(|node| &node.api).collect();
        let (mut counts, mut log) = (BTreeMap::<String, usize>::new(), Vec::new());
        wait_until("every acknowledged transaction", || {
            let more = up[0].log(log.len() as u64..up[0].len());
            more.iter().for_each(|entry| {
                *counts.entry(entry["id"].as_str().unwrap().into()).or_default() += 1
            });
            log.extend(more);
            acknowledged.iter().all(|id| counts.contains_key(id))
        });
        assert!(!acknowledged.is_empty() && counts.values().all(|count| *count == 1));
        for api in &up[1..] {
            let kept = |position: &usize| {
                api.request(&format!("/v1/log/{position}"), None).unwrap().0 != 410
            };
            let first =
                (0..log.len()).collect::<Vec<_>>().partition_point(|position| !kept(position));
            assert!(
                api.log(first as u64..log.len() as u64) == log[first..],
                "{} has another log",
                api.url
            );
        }
        up.iter()
            .for_each(|api| assert_eq!(api.get("/v1/evidence")["evidence"], serde_json::json!([])));
    }
}
