"""A chain whose nodes are processes on loopback."""

import json
import os
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
POLL_SECONDS = 0.02
# Replaying a long epoch takes the first release minutes.
PATIENCE_SECONDS = 1800


def run(*words: str) -> Any:
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


@dataclass
class Node:
    binary: str
    home: Path
    api: str
    contact: str
    running: subprocess.Popen[bytes] | None = None

    @property
    def process(self) -> subprocess.Popen[bytes]:
        if self.running is None:
            raise SystemExit(f"{self.home} is not running")
        return self.running

    def configure(self, change: Callable[[str], str]) -> None:
        config = self.home / "config.toml"
        config.write_text(change(config.read_text()))

    def start(self) -> None:
        command = [self.binary, "run", "--home", str(self.home)]
        self.running = subprocess.Popen(command, env={**os.environ, "RUST_LOG": "error"})

    def kill(self) -> None:
        if self.running:
            self.running.kill()
            self.running.wait()
            self.running = None

    def get(self, path: str) -> bytes:
        with DIRECT.open(f"{self.api}/{path}", timeout=PATIENCE_SECONDS) as response:
            return bytes(response.read())

    def wait_until(self, what: str, is_so: Callable[[], object]) -> None:
        """Asks `is_so` again and again, also while the API is not available."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline and self.process.poll() is None:
            try:
                if is_so():
                    return
            except urllib.error.HTTPError as refusal:
                if refusal.code != HTTPStatus.SERVICE_UNAVAILABLE:
                    raise
            except OSError:
                pass
            time.sleep(POLL_SECONDS)
        raise SystemExit(f"{self.home} did not {what}")

    def wait_until_healthy(self) -> None:
        self.wait_until("come up", lambda: self.get("health"))

    def status(self) -> Any:
        return json.loads(self.get("v1/status"))

    def log_length(self) -> int:
        return int(self.status()["head"]["len"])

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mebibytes(self) -> float:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024

    def counter(self, name: str) -> float:
        lines = self.get("metrics").decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"pos_{name} "))


@dataclass(frozen=True)
class Setup:
    """What a chain is like, whichever binary runs it."""

    validators: int
    stopped: int
    # Flags of `pos-node init`, and lines for each node's config.
    init: list[str]
    config: str
    # The binary that makes the load, and the flags of its `load`.
    loader: str
    load: list[str]

    def init_with_epochs_of(self, length: str) -> list[str]:
        """The flags of `init`, with this length of epochs unless they give one."""
        is_given = any("epoch-length" in word for word in self.init)
        return self.init if is_given else [*self.init, "--epoch-length", length]


class Chain:
    """A new chain, which `stack` stops and removes. Its followers are not started."""

    def __init__(self, binary: str, setup: Setup, stack: ExitStack, followers: int = 0) -> None:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-"))
        size = ["--validators", str(setup.validators), "--followers", str(followers)]
        listing = run(binary, "init", "--json", "--dir", folder, *size, *setup.init)
        nodes = [Node(binary, Path(listed["home"]), listed["api"], listed["contact"]) for listed in listing]
        for node in nodes:
            node.configure(lambda text: f"{setup.config}\n{text}")
            stack.callback(node.kill)
        self.setup = setup
        # The validators that are up.
        self.members = nodes[: setup.validators]
        self.followers = nodes[setup.validators :]
        for node in self.members:
            node.start()
        for node in self.members:
            node.wait_until_healthy()
        time.sleep(1)
        for _ in range(setup.stopped):
            self.members.pop().kill()

    def load(self, *flags: str) -> Any:
        """Runs the load, with these further flags, and returns its report."""
        targets = [word for node in self.members for word in ["--api", node.api]]
        payer = ["--home", str(self.members[0].home)] if "--signed" in self.setup.load else []
        return run(self.setup.loader, "load", "--json", *targets, *payer, *self.setup.load, *flags)
