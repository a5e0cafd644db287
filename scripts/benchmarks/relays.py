"""WebSocket relays: their speed beside nginx, and their memory beside HAProxy."""

import os
import shutil
import time
from pathlib import Path

from .echoes import Connection, Message, Relay, one_round
from .gateway import Prepaid, call
from .lab import LOAD_CORE, Lab, Server, free_port
from .nodes import add_a_node, listed
from .peers import CONNECTIONS, haproxy
from .report import TIMES, Figure, per_cpu_second

SIZES = {"128 B": 128, "64 KiB": 65_536}
IDLE_RELAYS = 5000
NODE_RELAYS = 4000
"""The most that one node takes."""
# The load answers no pings.
SETTINGS = {"sessions.ping_interval": "1h"}


def echo_server(lab: Lab) -> Server:
    port = free_port()
    return lab.serve(["node", Path(__file__).with_name("echo.js"), str(port)], port, LOAD_CORE)


def plain(server: Server) -> Relay:
    return Relay(server, lambda: Connection(server.port, "/", None))


def metered(gateway: Prepaid, echo: Server, served_by: str, megabytes: int) -> Relay:
    def connect() -> Connection:
        route = f"GET /ws?minutes=60&megabytes={megabytes}&target=ws://127.0.0.1:{echo.port}"
        token = call(gateway.server, route, headers=gateway.headers).json()["token"]
        return Connection(gateway.server.port, f"/ws-connect?token={token}", served_by)

    return Relay(gateway.server, connect)


def local(lab: Lab, echo: Server, megabytes: int) -> Relay:
    return metered(Prepaid(lab, SETTINGS), echo, "local", megabytes)


def routed(lab: Lab, echo: Server, megabytes: int) -> Relay:
    gateway = Prepaid(lab, {**SETTINGS, "nodes.default_trust": "any"}, program="tollmesh-coordinator")
    add_a_node(lab, gateway)
    return metered(gateway, echo, listed(gateway)[0]["node_id"], megabytes)


def nginx(lab: Lab, echo: Server) -> Relay:
    port = free_port()
    folders = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"""
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 2000; }}
http {{
    access_log off; {folders}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_pass http://127.0.0.1:{echo.port};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
            proxy_read_timeout 1h;
            proxy_buffer_size 128k; proxy_buffers 4 128k; proxy_busy_buffers_size 128k;
        }}
    }}
}}
"""
    file = lab.write("nginx.conf", config)
    return plain(lab.serve(["nginx", "-e", "stderr", "-p", lab.folder, "-c", file], port))


def open_many(lab: Lab, relay: Relay, count: int, first: Message) -> list[Connection]:
    connections = []
    for _ in range(count):
        connections.append(relay.connect())
        lab.enter_context(connections[-1].socket)
        connections[-1].exchange(first)
    return connections


def race(lab: Lab, work: str, ours: Relay, theirs: Relay, targets: tuple[float, float]) -> list[Figure]:
    loads = [(relay, open_many(lab, relay, CONNECTIONS, Message(128))) for relay in (ours, theirs)]
    figures = []
    for (name, size), target in zip(SIZES.items(), targets, strict=True):
        lengths = [1] + [lab.options.seconds] * lab.options.rounds
        _, *rounds = (one_round(loads, Message(size), seconds) for seconds in lengths)
        figures.append(per_cpu_second(f"{name} echoes {work}", "nginx", [(a, b) for a, b in rounds], target))
    return figures


def idle_mebibytes(lab: Lab, relay: Relay, count: int) -> tuple[float, float]:
    """The memory with half of `count` relays open, and with all."""
    connections, sizes = list[Connection](), list[float]()
    # A lab of its own for the sockets, so that they are closed before the next relay's are opened.
    with Lab(lab.options) as sockets:
        for _ in range(2):
            connections += open_many(sockets, relay, count // 2, Message(SIZES["64 KiB"]))
            time.sleep(2)
            sizes.append(relay.memory() / 2**20)
        for connection in connections:
            connection.exchange(Message(128))
    return sizes[0], sizes[1]


def speed(lab: Lab) -> list[Figure]:
    """echoes through a WebSocket relay, beside nginx"""
    echo = echo_server(lab)
    return race(lab, "through a local relay", local(lab, echo, 10_240), nginx(lab, echo), (0.9, 0.9))


def forget_pages(program: Path | str) -> None:
    """A file that was just written is cached in large pieces, and all of each piece counts as resident."""
    with open(program, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def idle(lab: Lab) -> list[Figure]:
    """memory for 5,000 idle relays, beside HAProxy"""
    forget_pages(lab.options.bin_dir / "tollmesh-node")
    forget_pages(shutil.which("haproxy") or "/usr/sbin/haproxy")
    echo, count = echo_server(lab), IDLE_RELAYS // lab.options.shrink
    rival = haproxy(lab, f"server echo 127.0.0.1:{echo.port}", connections=count + 100)
    both = [idle_mebibytes(lab, relay, count) for relay in (local(lab, echo, 1), plain(rival))]
    ours, theirs = (whole for _, whole in both)
    our_kib, their_kib = (f"{(whole - half) * 1024 / (count // 2):.1f} KiB" for half, whole in both)
    work, result = f"memory with {count:,} idle local relays", f"{ours / theirs:.2f}{TIMES}"
    sizes = f"{ours:.1f} MiB", f"{theirs:.1f} MiB"
    return [
        Figure(work, result, f"at most 1{TIMES}", ours <= theirs, "HAProxy", *sizes),
        Figure("memory for each of their second half", our_kib, "", True, "HAProxy", our_kib, their_kib),
    ]


def through_a_node(lab: Lab) -> list[Figure]:
    """the same two, for relays through a node, counting both daemons"""
    echo, count = echo_server(lab), NODE_RELAYS // lab.options.shrink
    figures = race(lab, "through a node's relay", routed(lab, echo, 10_240), nginx(lab, echo), (0.6, 0.35))
    memory = f"{idle_mebibytes(lab, routed(lab, echo, 1), count)[1]:.1f} MiB"
    return [*figures, Figure(f"memory with {count:,} idle relays through a node", memory, "", True)]
