"""Callers that hold on to all they can, the same callers behaving well, and the upstream that they call."""

import asyncio
import gzip
import json
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count

MIB = 1 << 20
IP_BIND_ADDRESS_NO_PORT = 24
"""Linux's number for it, which Python names only from 3.12."""
Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
NUMBERS = count()


@cache
def filler(size: int, is_compressed: bool) -> bytes:
    body = b'{"ok":true,"filler":"' + b"x" * size + b'"}'
    return gzip.compress(body) if is_compressed else body


async def write(writer: asyncio.StreamWriter, data: bytes) -> None:
    """In pieces, so that a peer who does not read costs this process no copy of the rest."""
    for start in range(0, len(data), MIB):
        writer.write(data[start : start + MIB])
        await writer.drain()


def stated_length(head: bytes) -> int:
    return int(head.lower().partition(b"content-length:")[2].partition(b"\r\n")[0] or 0)


async def start_upstream() -> str:
    """Answers `/plain/N` and `/gzip/N` with about N bytes of JSON. `/stall/N` leaves out the last."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(stated_length(head))
                _, kind, size = head.split()[1].decode().partition("?")[0].split("/")
                body = filler(int(size), kind == "gzip")
                coding = "content-encoding: gzip\r\n" if kind == "gzip" else ""
                length = len(body) + (kind == "stall")
                writer.write(f"HTTP/1.1 200 OK\r\n{coding}content-length: {length}\r\n\r\n".encode())
                await write(writer, body)
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0, backlog=4096)
    return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"


@asynccontextmanager
async def connect(port: int, host: int) -> AsyncIterator[Connection]:
    """From the address 127.0.0.`host`."""
    with socket.socket() as own:
        # Otherwise `bind` keeps a port from every program on the machine, and a crowd uses them all up.
        own.setsockopt(socket.IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1)
        own.bind((f"127.0.0.{host}", 0))
        own.setblocking(False)
        await asyncio.get_running_loop().sock_connect(own, ("127.0.0.1", port))
        reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=own.detach()))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


def request(route: str, headers: Mapping[str, str], body: bytes = b"") -> bytes:
    lines = [f"{name}: {value}\r\n" for name, value in {**headers, "content-length": len(body)}.items()]
    return f"{route} HTTP/1.1\r\nhost: bench\r\n{''.join(lines)}\r\n".encode() + body


def proxy_request(url: str, headers: Mapping[str, str], **fields: object) -> bytes:
    """One that was never made before."""
    body = json.dumps({"target_url": f"{url}?{next(NUMBERS)}", **fields})
    return request("POST /proxy", headers, body.encode())


async def answer(reader: asyncio.StreamReader) -> tuple[int, bytes]:
    """The status, and the last piece of the body."""
    head, piece = await reader.readuntil(b"\r\n\r\n"), b""
    for left in range(stated_length(head), 0, -MIB):
        piece = await reader.readexactly(min(left, MIB))
    return int(head.split()[1]), piece


@dataclass(frozen=True)
class Crowd:
    """Each habit has its own address, and its own balance. It starts work as often, greedy or not."""

    port: int
    dns_port: int
    balances: list[dict[str, str]]
    is_greedy: bool
    shrink: int

    async def run(self) -> None:
        """Until it is cancelled."""
        url = await start_upstream()
        members = b'{"target_url":"%s/plain/1","body":{%s"":0}}' % (url.encode(), b'"":0,' * 2_000_000)
        upload = request("POST /proxy", {}, b"{}".ljust(8 * MIB))
        stalling = f"{url}/{'stall' if self.is_greedy else 'plain'}/{32 * MIB // 10}"
        link = request("GET /node/link", {"connection": "upgrade", "upgrade": "tollmesh-link/1"})
        hoarder, reader, writer, idler, talker = self.balances

        def keyed_write() -> bytes:
            headers = {**writer, "idempotency-key": str(next(NUMBERS))}
            return proxy_request(f"{url}/gzip/{5 * MIB}", headers, method="POST")

        # How many at once, the seconds for which each is held, and what each does.
        habits: list[tuple[int, float, Callable[[], Awaitable[None]]]] = [
            (12_000, 28, lambda: self.call(2, b"" if self.is_greedy else request("GET /config", {}))),
            (60, 28, lambda: self.call(3, upload[:-1] if self.is_greedy else upload)),
            (150, 28, lambda: self.call(4, proxy_request(stalling, hoarder))),
            (40, 120, lambda: self.call(5, proxy_request(f"{url}/plain/{49 * MIB}", reader))),
            (20, 10, lambda: self.call(6, keyed_write())),
            (1, 2, lambda: self.call(7, request("POST /proxy", {}, members), hangs_up=self.is_greedy)),
            (1024, 18, lambda: self.call(8, link if self.is_greedy else request("GET /node/link", {}))),
            (550, 9, self.visit_dns),
            (2000, 120, lambda: self.session(10, idler, [])),
            (1, 60, lambda: self.session(11, talker, [f"{url}/plain/{6 * MIB}"] * 64)),
        ]
        await asyncio.gather(*(self.keep_up(*habit) for habit in habits))

    async def keep_up(self, at_once: int, seconds: float, habit: Callable[[], Awaitable[None]]) -> None:
        async def once() -> None:
            with suppress(OSError, asyncio.IncompleteReadError):
                await asyncio.wait_for(habit(), seconds)

        async with asyncio.TaskGroup() as group:
            clock = asyncio.get_running_loop().time
            began, interval = clock(), seconds / max(1, at_once // self.shrink)
            for number in count():
                await asyncio.sleep(began + number * interval - clock())
                group.create_task(once())

    async def call(self, host: int, data: bytes, hangs_up: bool = False) -> None:
        async with connect(self.port, host) as (reader, writer):
            await write(writer, data)
            if hangs_up:
                return
            await (asyncio.Event().wait() if self.is_greedy else answer(reader))

    async def visit_dns(self) -> None:
        async with connect(self.dns_port, 9):
            if self.is_greedy:
                await asyncio.Event().wait()

    async def session(self, host: int, balance: Mapping[str, str], urls: list[str]) -> None:
        async with connect(self.port, host) as (reader, writer):
            writer.write(request("GET /ws?model=data&megabytes=" + ("1000" if urls else "0.000001"), balance))
            status, bought = await answer(reader)
            if status != 200:
                return
            upgrade = {"connection": "upgrade", "upgrade": "websocket", "sec-websocket-version": "13"}
            upgrade["sec-websocket-key"] = "A" * 22 + "=="
            writer.write(request(f"GET /ws-connect?token={json.loads(bought)['token']}", upgrade))
            await answer(reader)
            for message in (json.dumps({"url": url}).encode() for url in urls):
                # A text frame, masked with zeros.
                writer.write(bytes([0x81, 0x80 | len(message), 0, 0, 0, 0]) + message)
            if self.is_greedy:
                await asyncio.Event().wait()
            while urls and await reader.read(MIB):
                pass
