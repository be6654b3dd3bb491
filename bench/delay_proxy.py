"""A proxy on loopback that puts a round-trip time (RTT) between its clients and PostgreSQL.

It runs in a process of its own, so that nothing else in the benchmark can delay it. Requests wait for the
whole RTT and responses pass at once, which takes half the wake-ups of delaying both.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

CHUNK_BYTES = 1 << 18


@dataclass
class DelayProxy:
    port: int
    # The RTT in seconds, in memory that is shared with the proxy's process.
    delay: ctypes.c_double

    @contextmanager
    def rtt(self, milliseconds: int) -> Iterator[None]:
        """Delays all connections, open and new, for the length of the `with` block."""
        self.delay.value = milliseconds / 1000
        try:
            yield
        finally:
            self.delay.value = 0


@contextmanager
def delay_proxy(server: Path) -> Iterator[DelayProxy]:
    """Runs a proxy to the Unix socket `server` for the length of the `with` block. Its RTT begins at 0."""
    context = multiprocessing.get_context("fork")
    delay = context.RawValue(ctypes.c_double)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = context.Process(target=accept, args=(listener, server, delay), daemon=True)
        process.start()
        try:
            yield DelayProxy(listener.getsockname()[1], delay)
        finally:
            process.terminate()
            process.join()


def accept(listener: socket.socket, server: Path, delay: ctypes.c_double) -> None:
    while True:
        client, _ = listener.accept()
        Thread(target=relay, args=(client, server, delay), daemon=True).start()


def relay(client: socket.socket, server: Path, delay: ctypes.c_double) -> None:
    """Serves one connection. This thread reads the requests, and queues each with the time when it is due."""
    requests: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
    with client, socket.socket(socket.AF_UNIX) as upstream:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        upstream.connect(str(server))
        threads = [
            Thread(target=send_requests, args=(requests, upstream), daemon=True),
            Thread(target=copy_responses, args=(upstream, client), daemon=True),
        ]
        for thread in threads:
            thread.start()
        with suppress(OSError):
            while chunk := client.recv(CHUNK_BYTES):
                requests.put((time.monotonic() + delay.value, chunk))
        requests.put((0, b""))
        for thread in threads:
            thread.join()


def send_requests(requests: SimpleQueue[tuple[float, bytes]], upstream: socket.socket) -> None:
    """Sends each request when it is due. An empty one ends the connection."""
    with suppress(OSError):
        for due, chunk in iter(requests.get, (0, b"")):
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            upstream.sendall(chunk)
        upstream.shutdown(socket.SHUT_WR)


def copy_responses(upstream: socket.socket, client: socket.socket) -> None:
    with suppress(OSError):
        while chunk := upstream.recv(CHUNK_BYTES):
            client.sendall(chunk)
    with suppress(OSError):
        client.shutdown(socket.SHUT_RDWR)
