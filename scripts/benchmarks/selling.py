"""Challenges and paid requests, beside x402's own server middleware."""

from pathlib import Path

from .gateway import call, fetch_body, proxied, start_node, until_idle
from .lab import Lab, Server, check, free_port
from .load import Load, in_turns
from .payments import NETWORK, PAY_TO, payments, vouchers
from .peers import CONNECTIONS, Counted, Upstream, facilitator
from .report import Figure, per_second

PEER = "@x402/express"


def facilitated_node(lab: Lab, settler: Counted, program: str | Path = "tollmesh-node") -> Server:
    settings = {
        "payments.request_price": "0.001",
        "payments.evm.settle": "facilitator",
        "payments.facilitator_url": settler.server.url,
    }
    return start_node(lab, settings, program)


def sellers(lab: Lab, settler: Counted) -> tuple[Server, Server]:
    """Tollmesh and its peer, which both sell `POST /proxy` through `settler`."""
    port, script = free_port(), Path(__file__).with_name("express.js")
    express = lab.serve(["node", script, str(port), settler.server.url, NETWORK, PAY_TO], port)
    return facilitated_node(lab, settler), express


def paying(server: Server, upstream: Upstream) -> Load:
    """New requests, each with a payment of its own."""
    challenge = call(server, "POST /proxy", fetch_body(upstream, "/prices")).challenge()
    body, headers = fetch_body(upstream, "/prices?n={n}"), {"payment-signature": "{payment}"}
    return Load(server, "POST /proxy", proxied(upstream), body, headers, payments=lambda: payments(challenge))


def challenges(lab: Lab) -> list[Figure]:
    """unpaid requests, beside @x402/express"""
    upstream = Upstream(lab)

    def unpaid(server: Server) -> Load:
        example = call(server, "POST /proxy", fetch_body(upstream, "/prices"))
        example.challenge()
        return Load(server, "POST /proxy", example.text, fetch_body(upstream, "/prices?n={n}"), status=402)

    ours, theirs = map(unpaid, sellers(lab, facilitator(lab)))
    rounds = in_turns(lab, ours, theirs)
    check(upstream.count() == 0, "an unpaid request reached the upstream")
    return [per_second("challenges", PEER, rounds, 15)]


def paid(lab: Lab) -> list[Figure]:
    """requests that each bring a payment, on an instant facilitator, beside @x402/express"""
    upstream, settler = Upstream(lab), facilitator(lab)
    ours, theirs = (paying(server, upstream) for server in sellers(lab, settler))
    rounds = in_turns(lab, ours, theirs)
    until_idle(ours.server)
    for counted in (upstream, settler):
        counted.check_count(ours.answered + theirs.answered, len(ours.runs) + len(theirs.runs))
    return [per_second("paid requests", PEER, rounds, 20)]


def by_voucher(lab: Lab) -> list[Figure]:
    """requests that each bring a voucher, beside our own exact ones on an instant facilitator"""
    upstream, settler = Upstream(lab), facilitator(lab)
    server = start_node(lab, {"payments.evm.schemes": ["exact", "batch-settlement"]})
    opening = fetch_body(upstream, "/opening")
    # A later request can overtake an earlier one, so a voucher covers more than one call a connection.
    signed = vouchers(call(server, "POST /proxy", opening).challenge(), 1000 * CONNECTIONS)
    call(server, "POST /proxy", opening, {"payment-signature": next(signed)}).json()

    ours, exact = paying(server, upstream), paying(facilitated_node(lab, settler), upstream)
    ours.payments = lambda: signed
    rounds = in_turns(lab, ours, exact)
    for load in (ours, exact):
        until_idle(load.server)
    upstream.check_count(1 + ours.answered + exact.answered, len(ours.runs) + len(exact.runs))
    settler.check_count(exact.answered, len(exact.runs))
    return [per_second("requests paid by voucher", "our exact payments", rounds, 1)]
