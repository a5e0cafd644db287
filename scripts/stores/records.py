"""The records that the facilitator's journal and the sandbox's both hold."""

import base64
import json
import os
import socket
from dataclasses import asdict
from urllib.parse import quote, urlsplit

from benchmarks.lab import check, wait_until

from .answers import Query
from .coordinator import Coordinator, payments
from .wallet import Wallet
from .web import Request
from .workspace import Daemon

# Solana's system program. No Solana money is paid out, so any valid address will do.
SOLANA_ADDRESS = "11111111111111111111111111111111"
OUTCOME_UNKNOWN = {"status": 502, "code": "outcome_unknown"}


def keyed(request: Request, header: str = "idempotency-key") -> Request:
    return request.with_headers({header: os.urandom(8).hex()})


def add_history(coordinator: Coordinator) -> None:
    """Runs whose window is over. The coordinator must be running with a short window."""
    reader, credited = Wallet(), Wallet()
    coordinator.balance_key = coordinator.buy_balance(5, coordinator.buyer)
    coordinator.write("keyed, past its window", keyed(coordinator.proxied("POST /old", 1)), coordinator.buyer)

    read = coordinator.proxied("GET /finished").with_headers({"x-cache-ttl": "1"})
    spent = coordinator.paid(read, reader)
    coordinator.send(spent).expect(200)
    replay = coordinator.proxied("POST /replayed", 1).with_headers(spent.headers)
    coordinator.queries.append(Query("a spent payment is refused", replay, 402))

    # This run ends last, so its credit shows that the others have ended too.
    unsent = coordinator.paid(Request.of("POST /t/depot/orders", "never repeated"), credited)
    coordinator.send(unsent).expect(502)
    wait_until("the unsent write is credited", lambda: coordinator.credit(credited) > 0)
    coordinator.send(coordinator.paid(coordinator.proxied("GET /from-credit"), credited)).expect(200)
    coordinator.check_payment(credited.address, "from_credit")
    coordinator.watch_credit("credit that was partly spent", credited)


def add_nodes(coordinator: Coordinator) -> None:
    """A trusted node, an untrusted one and a removed one, which have each earned."""
    for role in ("trusted", "untrusted", "removed"):
        node = Daemon(coordinator.workspace, "tollmesh-node")
        node.write_files({"wallet.key": Wallet().private_key.encode()})
        init = [
            "init",
            "--coordinator",
            coordinator.url,
            "--contact",
            f"{role}@example.com",
            "--region",
            "eu",
        ]
        init += ["--evm-address", Wallet().address, "--solana-address", SOLANA_ADDRESS, "--allow-loopback"]
        init += ["--listen", f"127.0.0.1:{node.port}", "--ipv6", "::1", "--config", "tollmesh.toml"]
        coordinator.workspace.run([node.program, *init], cwd=node.folder)
        node.start()
        join = ["join", "--yes", "--json", "--wallet", "wallet.key", "--config", "tollmesh.toml"]
        node_id = json.loads(coordinator.workspace.run([node.program, *join], cwd=node.folder))["node_id"]

        read = coordinator.proxied(f"GET /through/{role}").with_headers({"x-node-domain": node_id})
        coordinator.send(read.with_bearer(coordinator.balance_key)).expect(200)
        node.stop()
        if role != "untrusted":
            coordinator.command("nodes", "trust" if role == "trusted" else "remove", node_id)
        if role != "removed":
            coordinator.queries.append(Query(f"the {role} node", Request.of(f"GET /node/status/{node_id}")))
    coordinator.queries.append(Query("the key that nodes have pinned", Request.of("GET /node/link")))
    coordinator.queries.append(Query("the node registry", Request.of("GET /nodes")))


def add_writes(coordinator: Coordinator) -> None:
    proxied = coordinator.proxied
    for name, payer in (("wallet", coordinator.buyer), ("balance", coordinator.balance_key)):
        order = {"paid by": name}
        through_proxy, to_target = proxied("POST /orders", order), Request.of("POST /t/shop/orders", order)
        coordinator.write(f"keyed, through /proxy, paid by a {name}", keyed(through_proxy), payer)
        coordinator.write(f"keyed, to a target, paid by a {name}", keyed(to_target), payer)
        unkeyed = proxied("POST /unkeyed", order).with_headers({"x-cache-ttl": "86400"})
        coordinator.write(f"unkeyed, with a long TTL, paid by a {name}", unkeyed, payer)
        coordinator.write(f"unkeyed, to a target, paid by a {name}", to_target, payer)

    buyer = coordinator.buyer
    coordinator.write(
        "a PUT under x-idempotency-key", keyed(proxied("PUT /doc", 1), "x-idempotency-key"), buyer
    )
    scoped = keyed(proxied("POST /scoped", 1)).with_headers({"x-api-key": "a scope"})
    coordinator.write("keyed, with a scope", scoped, buyer)
    streamed = keyed(proxied("POST /streamed", 1)).with_headers({"x-stream": "true"})
    coordinator.write("keyed, streamed", streamed, buyer)
    refused = Wallet()
    coordinator.write(
        "keyed, refused by a target", keyed(Request.of("POST /t/shop/refused", 1)), refused, 400
    )
    coordinator.watch_credit("credit for a target's refusal", refused)
    coordinator.send(coordinator.paid(proxied("GET /prices"), buyer)).expect(200)


def add_balances(coordinator: Coordinator) -> None:
    balance = Request.of("GET /balance")
    coordinator.queries.append(Query("the open balance", balance.with_bearer(coordinator.balance_key)))

    # A closed balance stays in the journal for as long as a run that it paid for does.
    closer = Wallet()
    closed = coordinator.buy_balance(1, closer)
    write = keyed(coordinator.proxied("POST /before-closing", 1))
    coordinator.write("keyed, paid by a balance that is now closed", write, closed)
    coordinator.send(Request.of("DELETE /balance").with_bearer(closed)).expect(200)
    if coordinator.workspace.format > 1:
        # Only its payer could have that reply.
        coordinator.writes.pop()
    coordinator.queries.append(Query("a closed balance", balance.with_bearer(closed), 401))
    coordinator.watch_credit("credit from a closed balance", closer)

    purchase = coordinator.paid(keyed(Request.of("POST /balance?usd=2")), Wallet())
    coordinator.send(purchase).expect(200)
    coordinator.queries.append(Query("a balance's key is given to its buyer again", purchase))


def add_unfinished_runs(coordinator: Coordinator) -> None:
    """Runs that are under way when the coordinator is killed."""
    port, buyer = coordinator.port, coordinator.buyer
    unsent = coordinator.paid(keyed(Request.of("POST /t/depot/orders", "paid, not sent")), buyer)
    coordinator.send(unsent).expect(502)
    coordinator.notes["unsent_write"] = asdict(unsent)

    unanswered = coordinator.paid(Request.of("POST /t/bank/transfers", {"amount": 7}), Wallet())
    unanswered.send_in_background(port)
    wait_until(
        "it is unanswered", lambda: any(row["status"] == "unanswered" for row in payments(coordinator))
    )
    coordinator.notes["unanswered_write"] = asdict(unanswered)

    coordinator.paid(coordinator.proxied("GET /never-answered/read"), buyer).send_in_background(port)
    wait_until("the read is sent", lambda: coordinator.upstream.has_seen("/never-answered/read"))
    add_sent_write(coordinator, "wallet", buyer)

    open_session(coordinator, buy_session(coordinator, "", coordinator.session_payer))
    coordinator.watch_credit("credit for a session that the crash ended", coordinator.session_payer)
    coordinator.notes["session_path"] = buy_session(coordinator, "", buyer)
    feed = coordinator.upstream.url.replace("http", "ws") + "/feed"
    buy_session(coordinator, f"?target={quote(feed, safe='')}", coordinator.balance_key)


def add_sent_write(coordinator: Coordinator, name: str, payer: Wallet | str) -> None:
    path = f"/never-answered/{name}"
    request = keyed(coordinator.proxied(f"POST {path}", 1))
    repeat = coordinator.repeat_of(request, payer)
    coordinator.paid(request, payer).send_in_background(coordinator.port)
    wait_until("the write is sent", lambda: coordinator.upstream.has_seen(path))
    coordinator.note_write(
        f"keyed, sent and never answered, paid by a {name}", repeat, payer, OUTCOME_UNKNOWN
    )


def buy_session(coordinator: Coordinator, query: str, payer: Wallet | str) -> str:
    """The path and the query of its `connect_url`."""
    bought = coordinator.send(coordinator.paid(Request.of(f"GET /ws{query}"), payer)).json()
    url = urlsplit(bought["connect_url"])
    return f"{url.path}?{url.query}"


def open_session(coordinator: Coordinator, path: str) -> None:
    connection = coordinator.workspace.enter_context(
        socket.create_connection(("127.0.0.1", coordinator.port))
    )
    key = base64.b64encode(os.urandom(16)).decode()
    head = [f"GET {path} HTTP/1.1", "host: 127.0.0.1", "connection: upgrade", "upgrade: websocket"]
    head += ["sec-websocket-version: 13", f"sec-websocket-key: {key}", "", ""]
    connection.sendall("\r\n".join(head).encode())
    received = b""
    while b"session_start" not in received:
        piece = connection.recv(4096)
        check(len(piece) > 0, f"the session did not start: {received!r}")
        received += piece
