"""What can be measured. Each function runs one new chain on `binary`, and returns its figures by name."""

import re
import time
from contextlib import ExitStack
from dataclasses import replace

from .chain import Chain, Node, Setup
from .relay import LOOPBACK, Relay, capacity

Figures = dict[str, float]


def under_load(binary: str, setup: Setup, idle: float | None) -> Figures:
    with ExitStack() as stack:
        chain = Chain(binary, setup, stack)
        nodes = chain.members
        before = [node.cpu_seconds() for node in nodes]
        figures: Figures = {}
        if idle:
            time.sleep(idle)
        else:
            report = chain.load()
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


def catching_up(binary: str, setup: Setup, round_trip: float | None, transaction_size: int) -> Figures:
    """Fills a chain, lets it go idle, and then has a new follower fetch all of it."""
    with ExitStack() as stack:
        chain = Chain(binary, setup, stack, followers=1)
        filling = chain.load()["tx_per_s"]
        for node in chain.members:
            wait_until_idle(node)
        length = min(node.log_length() for node in chain.members)

        follower = chain.followers[0]
        contacts = [node.contact for node in chain.members]
        relays = [Relay(int(contact.rpartition(":")[2]), round_trip, stack) for contact in contacts if round_trip]
        for place, relay in enumerate(relays):
            contacts[place] = f"{contacts[place].partition('@')[0]}@{LOOPBACK}:{relay.port}"
        # It is given every member, so that it has no reason to look one up and find its real port.
        bootstrap = f'start-from = "genesis"\nbootstrap = {contacts}'
        follower.configure(lambda text: re.sub(r"^bootstrap = \[[^]]*]", bootstrap, text, flags=re.MULTILINE))

        served_before = sum(node.cpu_seconds() for node in chain.members)
        started = time.monotonic()
        follower.start()
        follower.wait_until("fetch anything", follower.log_length)
        first, since = follower.log_length(), time.monotonic()
        if first >= length:
            raise SystemExit("the follower caught up too soon to be timed; give a longer --duration")
        follower.wait_until("catch up", lambda: follower.log_length() >= length)
        ended = time.monotonic()

        rate = (length - first) / (ended - since)
        received = follower.counter("received_bytes_total")
        if relays and sum(relay.carried for relay in relays) < 0.99 * received:
            raise SystemExit("the follower went around the relays")
        figures = {
            "transactions a second": rate,
            "MiB a second": rate * transaction_size / 2**20,
            "over the chain's rate": rate / filling,
            "transactions": length,
            "seconds from its start": ended - started,
            "received over payload": received / (length * transaction_size),
            "CPU seconds, follower": follower.cpu_seconds(),
            "CPU seconds, members": sum(node.cpu_seconds() for node in chain.members) - served_before,
            "MiB, follower": follower.peak_mebibytes(),
        }
    if round_trip:
        figures["MiB a second, bare relay"] = capacity(round_trip)
    return figures


def wait_until_idle(node: Node) -> None:
    node.wait_until("finalize the load", lambda: node.status()["pending"] == 0)


def restarting(binary: str, setup: Setup, seconds: float) -> Figures:
    """Kills and starts one validator after an epoch has had this many seconds of load, and again at ten times that."""
    with ExitStack() as stack:
        chain = Chain(binary, replace(setup, init=setup.init_with_epochs_of("24h")), stack)
        node = chain.members[0]
        figures: Figures = {}
        for age, more in [("young", seconds), ("old", 9 * seconds)]:
            chain.load("--duration", f"{round(more * 1000)}ms")
            node.kill()
            started = time.monotonic()
            node.start()
            node.wait_until_healthy()
            figures[f"seconds, {age}"] = time.monotonic() - started
            figures[f"CPU seconds, {age}"] = node.cpu_seconds()
            figures[f"MiB, {age}"] = node.peak_mebibytes()
            status = node.status()
            if status["epoch"] != 1 or not status["validating"]:
                raise SystemExit(f"the node does not validate the first epoch after its restart: {status}")
            figures[f"checkpoints, {age}"] = status["sequence"]
        for unit in ["seconds", "CPU seconds"]:
            # The kernel counts CPU time in hundredths of a second.
            figures[f"{unit}, old/young"] = figures[f"{unit}, old"] / max(figures[f"{unit}, young"], 0.01)
        return figures
