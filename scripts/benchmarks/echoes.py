"""Load for relays: WebSocket connections that each send a message, wait for its echo, and send again."""

import json
import os
import select
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import quantiles

from .lab import CheckFailed, Server, check
from .report import Sample

PATIENCE_SECONDS = 60


def frame(payload: bytes, masked: bool) -> bytes:
    """A binary frame of over 125 bytes. A mask of zeros spares the echo server, and is all one to a relay."""
    is_long = len(payload) > 0xFFFF
    header = bytes([0x82, 0x80 * masked + 126 + is_long]) + len(payload).to_bytes(8 if is_long else 2)
    return header + bytes(4 * masked) + payload


class Message:
    def __init__(self, size: int) -> None:
        payload = os.urandom(size)
        self.sent, self.echoed = frame(payload, masked=True), frame(payload, masked=False)


class Connection:
    def __init__(self, port: int, path: str, served_by: str | None, connect: str = "") -> None:
        """With `served_by`, it expects a `session_start` that says so. `connect` first asks for a tunnel."""
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if connect:
            self.socket.sendall(connect.encode())
            with self.socket.makefile("rb") as answer:
                status, *_ = list(iter(lambda: answer.readline().strip(), b""))
            check(status.startswith(b"HTTP/1.1 200"), f"a CONNECT was answered {status!r}")
        self.socket.sendall(
            f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dG9sbG1lc2ggYmVuY2ghIQ==\r\n\r\n".encode()
        )
        with self.socket.makefile("rb") as answer:
            status, *_ = list(iter(lambda: answer.readline().strip(), b""))
            check(status.startswith(b"HTTP/1.1 101"), f"a handshake was answered {status!r}")
            if served_by:
                start = json.loads(answer.read(int.from_bytes(answer.read(4)[2:])))
                check(start["served_by"] == served_by, f"{start['served_by']} serves, not {served_by}")
        # With a time-out, Python would poll before each call.
        self.socket.settimeout(None)
        self._received = 0
        self.sent_at = 0.0

    def send(self, message: Message) -> None:
        self._received, self.sent_at = 0, time.perf_counter()
        self.socket.sendall(message.sent)

    def receive(self, message: Message) -> bool:
        """Reads once, and checks every byte. True when the echo is whole."""
        part = self.socket.recv(len(message.echoed) - self._received)
        if not part or not message.echoed.startswith(part, self._received):
            raise CheckFailed(f"an echo was cut off or changed: {part[:60]!r}")
        self._received += len(part)
        return self._received == len(message.echoed)

    def exchange(self, message: Message) -> None:
        self.send(message)
        while not self.receive(message):
            pass


@dataclass
class Relay:
    """A server, whose partners count too, and how to connect through it."""

    server: Server
    connect: Callable[[], Connection]

    def memory(self) -> int:
        return sum(server.memory("VmRSS") for server in [self.server, *self.server.partners])


def one_round(
    loads: Sequence[tuple[Relay, list[Connection]]], message: Message, seconds: int
) -> list[Sample]:
    """Loads all the relays at the same moment."""
    waits: list[list[float]] = [[] for _ in loads]
    busy = {
        c.socket.fileno(): (c, mine) for (_, group), mine in zip(loads, waits, strict=True) for c in group
    }
    before = [relay.server.cpu_seconds() for relay, _ in loads]
    began = time.perf_counter()
    with select.epoll() as poller:
        for number, (connection, _) in busy.items():
            poller.register(number, select.EPOLLIN)
            connection.send(message)
        while busy:
            ready = poller.poll(PATIENCE_SECONDS)
            check(bool(ready), f"{len(busy)} echoes never came")
            for number, _ in ready:
                connection, mine = busy[number]
                if connection.receive(message):
                    now = time.perf_counter()
                    mine.append(now - connection.sent_at)
                    if now < began + seconds:
                        connection.send(message)
                    else:
                        poller.unregister(number)
                        del busy[number]
    took = time.perf_counter() - began
    samples = []
    for (relay, _), mine, cpu_before in zip(loads, waits, before, strict=True):
        cuts = quantiles(mine, n=100)
        samples.append(
            Sample(len(mine), took, relay.server.cpu_seconds() - cpu_before, cuts[49] * 1e3, cuts[98] * 1e3)
        )
    return samples
