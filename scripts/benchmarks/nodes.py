"""What it costs to have nodes do the work, and to have many of them."""

import secrets
import subprocess
import time
from pathlib import Path
from typing import Any

from .gateway import Prepaid, call, until_idle
from .lab import LOAD_CORE, Lab, Server, check, free_port, wait_until
from .load import send, together
from .payments import PAY_TO
from .peers import certificate
from .report import Figure, bounded, compare, per_cpu_second

SOLANA_ADDRESS = "1nc1nerator11111111111111111111111111111111"


def coordinator(lab: Lab, tls: Path | None = None) -> Prepaid:
    """Its nodes carry sealed requests if its upstream has `tls`, and else plain ones."""
    # The price is one unit, of which a smaller share would be nothing.
    settings = {"nodes.earnings_percent": 100, "nodes.default_trust": "sealed" if tls else "any"}
    return Prepaid(lab, settings, program="tollmesh-coordinator", tls=tls)


def listed(gateway: Prepaid) -> Any:
    return call(gateway.server, "GET /nodes").json()["nodes"]


def linked(gateway: Prepaid) -> int:
    return sum(node["linked"] for node in listed(gateway))


def check_that_nodes_served(gateway: Prepaid) -> None:
    """Every node has earned, and together they have earned for all of the upstream's calls."""
    until_idle(gateway.server)
    gateway.check_debits()
    statuses = (call(gateway.server, f"GET /node/status/{node['node_id']}") for node in listed(gateway))
    earned = [sum(int(row["earned"]) for row in status.json()["earnings"]) for status in statuses]
    calls = gateway.upstream.count()
    check(min(earned) > 0, f"{earned.count(0)} of {len(earned)} nodes served nothing")
    check(sum(earned) == calls, f"the nodes earned for {sum(earned)} of {calls} calls")


def join_a_node(lab: Lab, coordinator: Server, wallet: Path) -> Server:
    port = free_port()
    program, config = lab.options.bin_dir / "tollmesh-node", lab.folder / str(port) / "worker.toml"
    config.parent.mkdir()
    init = f"init --coordinator {coordinator.url} --listen 127.0.0.1:{port} --allow-loopback"
    init += f" --contact bench --evm-address {PAY_TO} --solana-address {SOLANA_ADDRESS}"
    for words in (init.split(), ["join", "--yes", "--wallet", str(wallet)]):
        done = subprocess.run([program, *words, "--config", config], capture_output=True, text=True)
        check(done.returncode == 0, f"tollmesh-node {words[0]} failed: {done.stderr}")
    return lab.serve([program, "run", "--config", config], port)


def add_a_node(lab: Lab, routing: Prepaid) -> None:
    wallet = lab.write("wallet.key", secrets.token_hex(32))
    routing.server.partners.append(join_a_node(lab, routing.server, wallet))
    wait_until("the node is linked", lambda: linked(routing) == 1)


def through_a_node(lab: Lab) -> list[Figure]:
    """prepaid misses through a node, counting both daemons, beside a coordinator with no node"""
    routing, alone = coordinator(lab), coordinator(lab)
    add_a_node(lab, routing)
    rounds = together(lab, routing.misses(), alone.misses())
    check_that_nodes_served(routing)
    return [per_cpu_second("prepaid misses through a node", "our local misses", rounds, 0.5)]


def sealed(lab: Lab) -> list[Figure]:
    """the same for sealed requests to an https upstream"""
    tls = certificate(lab)
    # The node is not told of the certificate, so it could not send these requests itself.
    routing, alone = coordinator(lab, tls), coordinator(lab, tls)
    add_a_node(lab, routing)
    rounds = together(lab, routing.misses(), alone.misses())
    check_that_nodes_served(routing)
    return [per_cpu_second("sealed prepaid misses through a node", "our local https misses", rounds, 0.5)]


def many(lab: Lab) -> list[Figure]:
    """a coordinator with 1,000 linked nodes, beside one with 100; and its restart"""
    few, most = max(100 // lab.options.shrink, 1), max(1000 // lab.options.shrink, 1)
    swarm = lab.options.bin_dir / "examples" / "swarm"
    check(swarm.is_file(), f"there is no {swarm}; build with --examples")
    large, small = coordinator(lab), coordinator(lab)
    for gateway, count in ((large, most), (small, few)):
        port = free_port()
        places = [f"127.0.0.1:{port}", str(lab.folder / f"jobs-{port}")]
        lab.serve([swarm, gateway.server.url, str(count), *places], port, LOAD_CORE)
        check(linked(gateway) == count, f"only {linked(gateway)} of {count} nodes are linked")

    # Once every link has carried jobs, and before the cache's replies outweigh the links.
    to_large, to_small = large.misses(), small.misses()
    send(lab, to_large, 20 * most)
    work = f"peak memory of a coordinator with {most:,} linked nodes, after {20 * most:,} jobs"
    memory = bounded(work, large.server.memory() / 1e6, "MB", 200)

    rounds = together(lab, to_large, to_small)
    work = f"coordinator's CPU µs for a routed request, with {most:,} nodes"
    cost = compare(work, f"ours with {few:,}", rounds, lambda run: 1e6 / run.per_cpu_second, 2, at_most=True)
    for gateway in (large, small):
        check_that_nodes_served(gateway)

    large.server.kill()
    start = time.monotonic()
    large.server.start()
    wait_until("every node is back", lambda: linked(large) == most)
    back = bounded(f"{most:,} nodes linked again after kill -9", time.monotonic() - start, "s", 10)
    return [memory, cost, back]
