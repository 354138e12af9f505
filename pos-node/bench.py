#!/usr/bin/env python3
"""Runs validators as processes on loopback under `pos-node load`, and prints the medians of several runs.

    pos-node/bench.py target/release/pos-node [--against OTHER-BINARY] [FLAGS] [FLAGS OF LOAD]

With --against, the two binaries take turns, and the last column is the median of the first's figure over the other's in
the same turn. The first binary makes the load for both. The nodes' folders go under TMPDIR, which should be on a real
disk. A load of over a minute has epochs of 15 s and keeps only the last two, except with --catch-up.
"""

import argparse
import re
import signal
import sys
from dataclasses import replace
from statistics import median

from benchmarks import modes
from benchmarks.chain import Setup
from benchmarks.modes import Figures

# At full rate four nodes write tens of gigabytes a minute.
LONGEST_UNPRUNED_SECONDS = 60
PRUNED_EPOCH_LENGTH = "15s"
SECONDS_IN = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600}
# The size of a transfer of `load --signed`, roughly.
TRANSFER_SIZE = 150


class Options(argparse.Namespace):
    binary: str
    against: str | None
    runs: int
    validators: int
    stopped: int
    init: str
    config: str
    idle: float | None
    catch_up: bool
    round_trip: float | None
    restart: float | None
    duration: float | None
    rate: str | None
    tx_size: int | None


def seconds(text: str) -> float:
    """Reads a time such as 100ms or 1m30s."""
    part = r"(\d+(?:\.\d+)?) *(ms|s|min|m|h) *"
    if not re.fullmatch(f"(?:{part})+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no time, such as 100ms, 30s or 5m")
    return sum(float(number) * SECONDS_IN[unit] for number, unit in re.findall(part, text))


def parse() -> tuple[Options, Setup]:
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
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--idle", type=float, metavar="SECONDS", help="wait this long, with no load")
    mode.add_argument("--catch-up", action="store_true", help="time a new follower, once the load has ended")
    mode.add_argument("--restart", type=seconds, metavar="TIME", help="time a restart after this much load, and 10×")
    parser.add_argument("--round-trip", type=seconds, metavar="TIME", help="between that follower and the members")
    parser.add_argument("--duration", type=seconds, metavar="TIME", help="of the load")
    parser.add_argument("--rate", metavar="N|max", help="of the load; with --catch-up it is max by default")
    parser.add_argument("--tx-size", type=int, metavar="BYTES", help="of the load")
    options, load = parser.parse_known_args(namespace=Options())
    if options.runs < 1 or not 0 <= options.stopped < options.validators:
        parser.error("it takes at least one run, and one validator that is not stopped")
    if options.round_trip is not None and not options.catch_up:
        parser.error("--round-trip needs --catch-up")
    if options.restart is not None and options.duration is not None:
        parser.error("--restart sets the duration of the load")

    given = {
        "--duration": None if options.duration is None else f"{round(options.duration * 1000)}ms",
        "--rate": options.rate or ("max" if options.catch_up else None),
        "--tx-size": options.tx_size,
    }
    load += [f"{flag}={value}" for flag, value in given.items() if value is not None]
    setup = Setup(options.validators, options.stopped, options.init.split(), options.config, options.binary, load)
    if (options.duration or 0) > LONGEST_UNPRUNED_SECONDS and not options.catch_up:
        retention = "" if "retain-epochs" in setup.config else "\nretain-epochs = 2"
        setup = replace(setup, init=setup.init_with_epochs_of(PRUNED_EPOCH_LENGTH), config=setup.config + retention)
    return options, setup


def measure(binary: str, options: Options, setup: Setup) -> Figures:
    if options.catch_up:
        size = TRANSFER_SIZE if "--signed" in setup.load else options.tx_size or 512
        return modes.catching_up(binary, setup, options.round_trip, size)
    if options.restart is not None:
        return modes.restarting(binary, setup, options.restart)
    return modes.under_load(binary, setup, options.idle)


def print_table(turns: list[list[Figures]]) -> None:
    """Each turn has the figures of the binary, and then those of the other if there is one."""
    has_other = len(turns[0]) == 2
    print(f"{'':24}{'median':>14}" + (f"{'the other':>14}{'ratio':>8}" if has_other else ""))
    for name in turns[0][0]:
        cells = [f"{median(figures[name] for figures in side):14,.2f}" for side in zip(*turns, strict=True)]
        ratios = [turn[0][name] / turn[1][name] for turn in turns if has_other and turn[1][name]]
        print(f"{name:24}{''.join(cells)}" + (f"{median(ratios):8.2f}" if ratios else ""))


def main() -> None:
    options, setup = parse()
    # Exiting stops the nodes and removes their folders.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    binaries = [options.binary] + ([options.against] if options.against else [])
    turns = []
    for turn in range(options.runs):
        print(f"turn {turn + 1} of {options.runs}", file=sys.stderr)
        turns.append([measure(binary, options, setup) for binary in binaries])
    print_table(turns)


main()
