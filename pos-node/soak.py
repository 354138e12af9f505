#!/usr/bin/env python3
"""Runs five nodes in network namespaces of its own, under load, with kills, partitions and packet loss.

The fifth joins from a snapshot and bonds, and an original one unbonds. At the end every acknowledged transaction
must be in the log once, the logs must agree, nobody may be accused, and memory must not have grown.

It needs root, iproute2 and nftables:

    pos-node/soak.py target/release/pos-node [--minutes 10] [--kills 200] [--seed 0]
"""

import argparse
import collections
import http.client
import json
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

NODES = 5
PORT, API = 7400, 7401
# This node is soon killed no more, so that a leak has time to show.
SPARED = 0
# glibc keeps the buffers of the largest burst so far, and when that comes is chance. Told not to, it shows what a
# node holds on to. The other nodes run as users' do, and their peak is bounded.
THRIFTY = {"MALLOC_MMAP_THRESHOLD_": "8192"}
PEAK_MIB = 128


def run(*words, **options):
    return subprocess.run([*map(str, words)], check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def address(number):
    """Of a node, or for -1 of the clients. These exist only inside the namespaces."""
    return f"10.77.0.{number + 2}"


def set_up(prefix):
    """A bridge in the clients' namespace, and a namespace for each node on it."""
    hub = f"{prefix}hub"
    run("ip", "netns", "add", hub)
    for words in ["link add bridge0 type bridge", f"addr add {address(-1)}/24 dev bridge0", "link set bridge0 up"]:
        run("ip", "-n", hub, *words.split())
    for number in range(NODES):
        space = f"{prefix}{number}"
        run("ip", "netns", "add", space)
        run("ip", "-n", hub, *f"link add port{number} type veth peer name eth0 netns {space}".split())
        run("ip", "-n", hub, *f"link set port{number} master bridge0 up".split())
        for words in [f"addr add {address(number)}/24 dev eth0", "link set eth0 up", "link set lo up"]:
            run("ip", "-n", space, *words.split())


class Node:
    def __init__(self, options, number):
        self.binary, self.number, self.space = options.binary, number, f"{options.inside}{number}"
        self.home, self.process = Path(options.folder) / str(number), None

    def start(self):
        with open(self.home / "log", "a") as log:
            words = ["ip", "netns", "exec", self.space, self.binary, "run", "--home", self.home]
            environment = os.environ | (THRIFTY if self.number == SPARED else {})
            self.process = subprocess.Popen(words, stderr=log, env=environment)

    def kill(self):
        self.process.kill()
        assert self.process.wait() == -signal.SIGKILL, f"node {self.number} had stopped by itself"

    def filter(self, unheard, loss):
        """Drops all that comes from the `unheard` nodes, and `loss` percent of what comes from the others."""
        rules = [f"ip saddr {address(other)} drop" for other in unheard]
        rules += [f"ip saddr != {address(-1)} numgen random mod 100 < {loss} drop"] * (loss > 0)
        chain = "; ".join(["type filter hook input priority 0", *rules])
        script = f"flush ruleset\ntable ip soak {{ chain input {{ {chain}; }}; }}\n"
        run("ip", "netns", "exec", self.space, "nft", "-f", "-", input=script)

    def ask(self, route, body=None):
        """The status and the answer, or (None, None)."""
        connection = http.client.HTTPConnection(address(self.number), API, timeout=5)
        try:
            connection.request("GET" if body is None else "POST", route, body)
            response = connection.getresponse()
            return response.status, json.load(response)
        except (OSError, http.client.HTTPException, ValueError):
            return None, None
        finally:
            connection.close()

    def get(self, route):
        return wait_for(route, lambda: next((it for status, it in [self.ask(route)] if status == 200), None))

    def mebibytes(self):
        fields = dict(line.split(":") for line in Path(f"/proc/{self.process.pid}/status").read_text().splitlines())
        return int(fields["VmRSS"].split()[0]) / 1024

    def ids(self, first, end):
        ids = []
        while first + len(ids) < end:
            ids += [entry["id"] for entry in self.get(f"/v1/log?from={first + len(ids)}&limit=10000")["entries"]]
        return ids[: end - first]


def wait_for(what, found):
    deadline = time.monotonic() + 120
    while not (result := found()):
        assert time.monotonic() < deadline, f"still waiting for {what}"
        time.sleep(0.2)
    return result


def launch(options):
    nodes, holdings, bootstrap = [Node(options, number) for number in range(NODES)], [], []
    for node in nodes:
        places = ["--listen", f"{address(node.number)}:{PORT}", "--api", f"{address(node.number)}:{API}"]
        made = json.loads(run(options.binary, "keygen", "--json", "--home", node.home, *places, *bootstrap))
        node.id, bootstrap = made["id"], bootstrap or ["--bootstrap", f"{made['id']}@{address(0)}:{PORT}"]
        holdings += ["--account", f"{node.id}=100"] + ["--validator", f"{made['card']}=100"] * (node.number < 4)
    # The window fills early, so that memory has reached its level when it is first measured.
    chain = ["--delta", "100ms", "--epoch-length", "5s", "--window", "20000", "--key-erasure"]
    genesis = Path(options.folder) / "genesis.json"
    run(options.binary, "genesis", "--out", genesis, *chain, *holdings)
    for node in nodes:
        shutil.copy(genesis, node.home)
    return nodes


def submit(node, acknowledged, over):
    for request in range(sys.maxsize):
        if over.wait(0.1):
            return
        size = 3000 if request % 8 == 0 else 100
        transactions = [f"{node.number} {request} {number}".encode().ljust(size) for number in range(20)]
        status, answer = node.ask("/v1/transactions/bulk", b"".join(size.to_bytes(4) + it for it in transactions))
        if status == 200:
            acknowledged.update(receipt["id"] for receipt in answer["transactions"] if "id" in receipt)


def change_weather(nodes, rng):
    side = {node.number: rng.random() < 0.5 for node in nodes}
    kind = rng.choice(["calm", "calm", "loss", "loss", "split", "one way"])
    for node in nodes:
        cut = kind == "split" or (kind == "one way" and side[node.number])
        unheard = [other for other in side if cut and side[other] != side[node.number]]
        node.filter(unheard, rng.choice([2, 10, 25]) if kind == "loss" else 0)
    return kind


def storm(options, nodes):
    """Returns the kills, the spells of each weather, and the memory of nodes against time."""
    rng, started, length = random.Random(options.seed), time.monotonic(), options.minutes * 60
    kills, spells, memory, up, next_weather = 0, collections.Counter(), [], nodes[:4], 0
    spared = nodes[SPARED]
    while (elapsed := time.monotonic() - started) < length or kills < options.kills:
        if len(up) < NODES and elapsed > length / 4:
            for node in nodes:
                node.filter([], 0)
            nodes[4].start()
            assert nodes[4].get("/v1/status")["first_sequence"] > 1, "the newcomer took no snapshot"
            nodes[4].get("/health")
            run(options.binary, "bond", "--home", nodes[4].home, "--amount", 100)
            run(options.binary, "unbond", "--home", nodes[3].home, "--amount", 100)
            up = nodes
        if elapsed >= next_weather:
            spells[change_weather(nodes, rng)] += 1
            next_weather = elapsed + rng.uniform(3, 12)
        # Early on it is killed with the others, so that all are down at once too.
        exposed = [node for node in up if node is not spared or elapsed < length / 5]
        victims = exposed if rng.random() < 0.15 else [rng.choice(exposed)]
        for node in victims:
            node.kill()
        time.sleep(rng.uniform(0, 0.5))
        for node in victims:
            node.start()
        kills += len(victims)
        time.sleep(rng.uniform(0, 2.4 * length / options.kills))
        memory.append((elapsed / length, spared.mebibytes(), max(node.mebibytes() for node in up)))
    for node in nodes:
        node.filter([], 0)
    return kills, spells, memory


def check(nodes, acknowledged):
    """Returns the length of the log."""
    log = []

    def has_all():
        log.extend(nodes[0].ids(len(log), nodes[0].get("/v1/status")["head"]["len"]))
        return acknowledged <= set(log)

    wait_for("every acknowledged transaction", has_all)
    assert len(set(log)) == len(log), "an entry is in the log twice"
    for node in nodes[1:]:
        wait_for("a node to catch up", lambda: node.get("/v1/status")["head"]["len"] >= len(log))
        before = node.get("/v1/status")["first_sequence"] - 1
        first = before and nodes[0].get(f"/v1/certificates/{before}")["certificate"]["checkpoint"]["head"]["len"]
        assert node.ids(first, len(log)) == log[first:], f"node {node.number} has another log"
    for node in nodes:
        assert not node.get("/v1/evidence")["evidence"], "someone is accused"
        assert "signing nothing" not in (node.home / "log").read_text(), f"node {node.number} sat out an epoch"
    committee = nodes[0].get(f"/v1/committees/{nodes[0].get('/v1/status')['epoch']}")
    assert {member["id"] for member in committee["members"]} == {node.id for node in nodes if node is not nodes[3]}
    return len(log)


def soak(options):
    nodes, acknowledged, over = launch(options), set(), threading.Event()
    clients = [threading.Thread(target=submit, args=(node, acknowledged, over)) for node in nodes]
    try:
        for node in nodes[:4]:
            node.start()
        for client in clients:
            client.start()
        kills, spells, memory = storm(options, nodes)
        over.set()
        for client in clients:
            client.join()
        entries, epoch = check(nodes, acknowledged), nodes[0].get("/v1/status")["epoch"]
    finally:
        over.set()
        for node in filter(lambda node: node.process, nodes):
            node.process.kill()
    spans = [(0.2, 0.4), (0.4, 0.6), (0.6, 0.8), (0.8, float("inf"))]
    levels = [statistics.median(size for at, size, _ in memory if start <= at < end) for start, end in spans]
    print(f"{kills} kills, {dict(spells)}, {epoch - 1} epochs, {entries} entries, {len(acknowledged)} acknowledged")
    print(f"the spared node's MiB in each later fifth: {[round(level) for level in levels]};", end=" ")
    peak = max(most for *_, most in memory)
    print(f"the most of any node: {peak:.0f}")
    assert levels[-1] <= 1.15 * levels[1], "memory has grown"
    assert peak <= PEAK_MIB, "a node took too much memory"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=os.path.abspath)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        return soak(options)
    prefix, folder = f"soak{os.getpid()}-", tempfile.mkdtemp(prefix="soak-")
    try:
        set_up(prefix)
        again = [sys.executable, *sys.argv, "--inside", prefix, "--folder", folder]
        if subprocess.run(["ip", "netns", "exec", f"{prefix}hub", *again]).returncode != 0:
            sys.exit(f"FAILED; the nodes' folders are in {folder}")
        shutil.rmtree(folder)
        print("ok")
    finally:
        for space in ["hub", *range(NODES)]:
            subprocess.run(["ip", "netns", "delete", f"{prefix}{space}"], stderr=subprocess.DEVNULL)


main()
