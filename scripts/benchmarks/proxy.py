"""Cache hits and prepaid misses, beside HAProxy."""

from dataclasses import replace
from pathlib import Path

from .gateway import Prepaid, call, fetch_body, proxied, start_node, until_idle
from .lab import LOAD_CORE, SERVER_CORE, Lab, Server, check
from .load import Load, in_turns, together
from .payments import payments
from .peers import Upstream, haproxy
from .report import Figure, per_cpu_second, per_second


def caching_haproxy(lab: Lab, upstream: Upstream) -> Server:
    rules = f"""
    http-request cache-use replies
    http-response cache-store replies
    server upstream 127.0.0.1:{upstream.server.port}
cache replies
    total-max-size 256
    max-age 3600
"""
    return haproxy(lab, rules)


def stored_reply(lab: Lab, upstream: Upstream, program: str | Path = "tollmesh-node") -> Load:
    """Requests for one reply, which a new gateway has stored."""
    gateway, body = start_node(lab, program=program), fetch_body(upstream, "/prices")
    payment = next(payments(call(gateway, "POST /proxy", body).challenge()))
    call(gateway, "POST /proxy", body, {"payment-signature": payment}).json()
    return Load(gateway, "POST /proxy", proxied(upstream), body)


def hits(lab: Lab) -> list[Figure]:
    """one stored 1 KiB reply, beside HAProxy's cache"""
    upstream = Upstream(lab)
    rival = caching_haproxy(lab, upstream)
    call(rival, "GET /prices").json()
    ours, theirs = stored_reply(lab, upstream), Load(rival, "GET /prices", upstream.body)
    rounds = together(lab, ours, theirs)
    check(upstream.count() == 2, f"the upstream was called {upstream.count()} times, not once by each cache")
    return [per_cpu_second("cache hits", "HAProxy's cache", rounds, 0.95)]


def misses(lab: Lab) -> list[Figure]:
    """requests paid from a balance, beside HAProxy's cache misses"""
    gateway, upstream = Prepaid(lab), Upstream(lab)
    ours, theirs = gateway.misses(), Load(caching_haproxy(lab, upstream), "GET /prices?n={n}", upstream.body)
    figures = [
        per_cpu_second("prepaid misses", "HAProxy's misses", together(lab, ours, theirs), 0.6),
        per_second("prepaid misses", "HAProxy's misses", in_turns(lab, ours, theirs), 0.5),
    ]

    until_idle(gateway.server)
    gateway.upstream.check_count(ours.answered, len(ours.runs))
    upstream.check_count(theirs.answered, len(theirs.runs))
    gateway.server.kill()
    gateway.server.start()
    gateway.check_debits()
    return figures


def unpinned(lab: Lab) -> list[Figure]:
    """hits and misses with both programs free to use both cores, which they share with the load"""
    lab.server_cores = [SERVER_CORE, LOAD_CORE]
    figures = hits(lab) + misses(lab)
    return [replace(figure, work=f"unpinned {figure.work}", target="") for figure in figures]
