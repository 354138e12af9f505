"""Delays TCP on loopback, for kernels that have no netem.

It adds delay and nothing else. It reads all that it is sent at once, so no TCP window limits what is in flight.
"""

import socket
import time
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from threading import Lock, Thread

LOOPBACK = "127.0.0.1"
CHUNK = 1 << 20


class Relay:
    """Forwards connections from a port of its own to `target`, until `stack` closes."""

    def __init__(self, target: int, round_trip: float, stack: ExitStack) -> None:
        self.target = target
        self.delay = round_trip / 2
        self.listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
        # Closing alone would not wake the thread that accepts.
        stack.callback(self.listener.shutdown, socket.SHUT_RDWR)
        self.port: int = self.listener.getsockname()[1]
        # The bytes that it has read, in both directions.
        self.carried = 0
        self.lock = Lock()
        Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                Thread(target=self.serve, args=(self.listener.accept()[0],), daemon=True).start()

    def serve(self, near: socket.socket) -> None:
        with suppress(OSError), near, socket.create_connection((LOOPBACK, self.target)) as far:
            threads = []
            for source, sink in [(near, far), (far, near)]:
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                in_flight: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
                threads.append(Thread(target=self.read, args=(source, in_flight), daemon=True))
                threads.append(Thread(target=self.write, args=(sink, in_flight), daemon=True))
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()

    def read(self, source: socket.socket, in_flight: SimpleQueue[tuple[float, bytes]]) -> None:
        """Queues each chunk with the time at which it is due. An empty one marks the end."""
        buffer = memoryview(bytearray(CHUNK))
        with suppress(OSError):
            while size := source.recv_into(buffer):
                with self.lock:
                    self.carried += size
                in_flight.put((time.monotonic() + self.delay, bytes(buffer[:size])))
        in_flight.put((time.monotonic() + self.delay, b""))

    @staticmethod
    def write(sink: socket.socket, in_flight: SimpleQueue[tuple[float, bytes]]) -> None:
        with suppress(OSError):
            while True:
                due, chunk = in_flight.get()
                if (wait := due - time.monotonic()) > 0:
                    time.sleep(wait)
                if not chunk:
                    sink.shutdown(socket.SHUT_WR)
                    return
                sink.sendall(chunk)


def capacity(round_trip: float) -> float:
    """The MiB a second that a relay carries when nothing else limits it."""
    mebibytes = 512
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
        relay = Relay(listener.getsockname()[1], round_trip, stack)
        sender = stack.enter_context(socket.create_connection((LOOPBACK, relay.port)))
        receiver = stack.enter_context(listener.accept()[0])

        def send() -> None:
            chunk = bytes(CHUNK)
            for _ in range(mebibytes):
                sender.sendall(chunk)
            sender.shutdown(socket.SHUT_WR)

        started = time.monotonic()
        Thread(target=send, daemon=True).start()
        buffer = bytearray(CHUNK)
        while receiver.recv_into(buffer):
            pass
        return mebibytes / (time.monotonic() - started - relay.delay)
