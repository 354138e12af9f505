#!/usr/bin/env python3
"""Runs validators as processes on loopback under `pos-node load`, and prints the medians of several runs.

    pos-node/bench.py target/release/pos-node [--against OTHER-BINARY] [FLAGS] [FLAGS OF LOAD]

With --against, the two binaries take turns, and the last column is the median of the first's figure over the other's in
the same turn. The first binary makes the load for both. The nodes' folders go under TMPDIR, which should be on a real disk.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

Figures = dict[str, float]


class Options(argparse.Namespace):
    binary: str
    against: str | None
    runs: int
    validators: int
    stopped: int
    init: str
    config: str
    idle: float | None


@dataclass
class Node:
    home: Path
    api: str
    process: subprocess.Popen[bytes]

    def wait_until_healthy(self) -> None:
        for _ in range(300):
            try:
                DIRECT.open(f"{self.api}/health").close()
                return
            except urllib.error.URLError:
                time.sleep(0.1)
        raise SystemExit(f"{self.home} did not come up")

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mebibytes(self) -> float:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024

    def counter(self, name: str) -> float:
        lines = DIRECT.open(f"{self.api}/metrics").read().decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"pos_{name} "))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def run(*words: str) -> Any:
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


def start(binary: str, options: Options, stack: ExitStack) -> list[Node]:
    """Starts a new chain, which `stack` stops and removes. Returns the nodes that are up."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-"))
    size = ["--validators", str(options.validators)]
    nodes = []
    for listed in run(binary, "init", "--json", "--dir", folder, *size, *options.init.split()):
        config = Path(listed["home"]) / "config.toml"
        config.write_text(f"{options.config}\n{config.read_text()}")
        process = subprocess.Popen([binary, "run", "--home", listed["home"]], env={**os.environ, "RUST_LOG": "error"})
        nodes.append(Node(config.parent, listed["api"], process))
        stack.callback(nodes[-1].kill)
    for node in nodes:
        node.wait_until_healthy()
    time.sleep(1)
    for _ in range(options.stopped):
        nodes.pop().kill()
    return nodes


def measure(binary: str, options: Options, load: list[str]) -> Figures:
    with ExitStack() as stack:
        nodes = start(binary, options, stack)
        before = [node.cpu_seconds() for node in nodes]
        figures: Figures = {}
        if options.idle:
            time.sleep(options.idle)
        else:
            targets = [word for node in nodes for word in ["--api", node.api]]
            payer = ["--home", str(nodes[0].home)] if "--signed" in load else []
            report = run(options.binary, "load", "--json", *targets, *payer, *load)
            figures["transactions a second"] = report["tx_per_s"]
            figures["% of the hashing limit"] = 100 * report["tx_per_s"] / report["hashing_limit"]
            figures["p50, in ms"] = report["latency_ms"]["p50"]
            figures["p99, in ms"] = report["latency_ms"]["p99"]
            figures["refused"] = report["refused"]
        figures["CPU seconds a node"] = max(node.cpu_seconds() - used for node, used in zip(nodes, before, strict=True))
        figures["MiB a node"] = max(node.peak_mebibytes() for node in nodes)
        figures["MiB received by a node"] = max(node.counter("received_bytes_total") for node in nodes) / 2**20
        figures["seconds in steps"] = nodes[0].counter("step_seconds_sum")
        figures["seconds in syncs"] = nodes[0].counter("sync_seconds_sum")
        return figures


def print_table(turns: list[list[Figures]]) -> None:
    """Each turn has the figures of the binary, and then those of the other if there is one."""
    has_other = len(turns[0]) == 2
    print(f"{'':24}{'median':>12}" + (f"{'the other':>12}{'ratio':>8}" if has_other else ""))
    for name in turns[0][0]:
        cells = [f"{median(figures[name] for figures in side):12,.2f}" for side in zip(*turns, strict=True)]
        ratios = [turn[0][name] / turn[1][name] for turn in turns if has_other and turn[1][name]]
        print(f"{name:24}{''.join(cells)}" + (f"{median(ratios):8.2f}" if ratios else ""))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("binary")
    parser.add_argument("--against", metavar="BINARY", help="a binary to compare with, such as an earlier release")
    parser.add_argument("--runs", type=int, default=3, help="of each binary; 3 by default")
    parser.add_argument("--validators", type=int, default=4, help="4 by default")
    parser.add_argument("--stopped", type=int, default=0, help="how many of them are killed before the load starts")
    parser.add_argument("--init", default="", help='further flags of `pos-node init`, as in --init="--protocol pbft"')
    parser.add_argument("--config", default="", help="a line for each node's config")
    parser.add_argument("--idle", type=float, metavar="SECONDS", help="wait this long, with no load")
    options, load = parser.parse_known_args(namespace=Options())
    if options.runs < 1 or not 0 <= options.stopped < options.validators:
        parser.error("it takes at least one run, and one validator that is not stopped")
    binaries = [options.binary] + ([options.against] if options.against else [])
    turns = []
    for turn in range(options.runs):
        print(f"turn {turn + 1} of {options.runs}", file=sys.stderr)
        turns.append([measure(binary, options, load) for binary in binaries])
    print_table(turns)


main()
