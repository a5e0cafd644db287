"""The debate server's store, with what its maker reports when it opens it."""

import base64
import hmac
import json
import time
from dataclasses import asdict
from typing import Any

from benchmarks.debates import COMPLETION
from benchmarks.lab import check, wait_until

from .answers import Query
from .postgres import DUMP_FILE, Postgres
from .web import Received, Request, Response
from .workspace import Daemon, Workspace, config_lines, opening_time

SERVICE_KEY = "a-throwaway-service-key"
ISSUER_SECRET = "a-throwaway-secret-of-an-outside-issuer"
KEY_FILES = {"service.key": SERVICE_KEY.encode(), "issuer.key": ISSUER_SECRET.encode()}
CONFIG = config_lines(
    {
        "upstream.allow_loopback": True,
        "providers.local.url": "$OFFLINE/v1",
        "models": [{"id": name, "provider": "local", "input_price": 1, "output_price": 2} for name in "abc"],
        "debates.panel": ["a", "b"],
        "plans.pro.cooldown_seconds": 0,
        "accounts.allow_anonymous": True,
        "accounts.service_key_file": "service.key",
        "accounts.target_url": "$OFFLINE/t/debate",
        "accounts.issuer": {"iss": "issuer.test", "aud": "debates", "secret_file": "issuer.key"},
    }
)
PENDING_BALANCE_KEY = "tm_whose_gateway_is_down"


def answer_as_provider_or_gateway(received: Received) -> Response | None:
    if received.path.startswith("/t/debate/"):
        return Response.of({}, 503 if PENDING_BALANCE_KEY in received.headers["authorization"] else 402)
    if b"never answered" in received.body:
        return None
    return Response.of({}, 400) if b"fails" in received.body else Response(200, COMPLETION.encode())


def answer_as_webhook_endpoint(received: Received) -> Response:
    return Response.of({}, 500 if received.path == "/hooks/failing" else 200)


def issuer_token() -> str:
    def encode(part: bytes) -> bytes:
        return base64.urlsafe_b64encode(part).rstrip(b"=")

    claims = {"iss": "issuer.test", "aud": "debates", "sub": "someone", "exp": int(time.time()) + 86_400}
    signed = b".".join(encode(json.dumps(part).encode()) for part in ({"alg": "HS256", "typ": "JWT"}, claims))
    return (signed + b"." + encode(hmac.digest(ISSUER_SECRET.encode(), signed, "sha256"))).decode()


class Member:
    """Calls the server with one credential."""

    def __init__(self, server: "DebateServer", token: str) -> None:
        self.server, self.token = server, token

    def request(self, route: str, body: object = None) -> Request:
        return Request.of(route, body).with_bearer(self.token)

    def call(self, route: str, body: object = None, status: int = 200) -> Response:
        return self.request(route, body).send(self.server.port).expect(status)

    def get(self, path: str) -> Any:
        return self.call(f"GET {path}").json()

    def watch(self, name: str, path: str, status: int = 200) -> None:
        self.server.queries.append(Query(name, self.request(f"GET {path}"), status))


class DebateServer(Daemon):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "tollmesh-debate")
        self.others = workspace.stub(answer_as_provider_or_gateway)
        self.webhook_endpoint = workspace.stub(answer_as_webhook_endpoint, workspace.upstream_port)
        self.queries: list[Query] = []
        self.notes: dict[str, object] = {}

    def create_account(self, email: str, plan: str) -> Member:
        created = json.loads(self.command("account", "create", email, "--plan", plan, "--json"))
        return Member(self, created["token"])


def add_accounts(server: DebateServer) -> None:
    server.create_account("disabled@example.com", "free").watch("a disabled account", "/v1/user/profile", 403)
    server.command("account", "set", "disabled@example.com", "--disable")
    server.create_account("away@example.com", "team").watch(
        "a session that was ended", "/v1/user/profile", 401
    )
    server.command("account", "set", "away@example.com", "--sign-out", "--seat-cap", "500")
    outsider = Member(server, issuer_token())
    outsider.get("/v1/user/profile")
    outsider.watch("an outside issuer's subject", "/v1/user/profile")


def add_keys(member: Member) -> None:
    for path in ("/api/keys", "/v1/user/api-keys"):
        for name in ("Revoked", "In use"):
            key = member.call(f"POST {path}", {"name": name, "scopes": ["debate:run"]}, 201).json(201)
            holder = Member(member.server, key["key"])
            if name == "Revoked":
                member.call(f"DELETE {path}/{key['id']}", status=204)
                holder.watch(f"a revoked key from {path}", "/api/results/unknown", 401)
            else:
                holder.call("POST /debate", {"question": f"Is a key from {path} enough?"})
                holder.watch(
                    f"a key from {path} is known, and finds no such request", "/api/v1/requests/none", 404
                )
        member.watch(f"the keys from {path}", path)


def add_credit(member: Member) -> None:
    def open_checkout() -> str:
        return str(member.call("POST /v1/user/credits/checkout", {"amount": 5}).json()["transaction_id"])

    def confirmation(checkout: str, run: str) -> Request:
        request = Request.of(f"POST /v1/checkout/{checkout}?usd=5").with_bearer(SERVICE_KEY)
        return request.with_headers({"x-tollmesh-run": run, "x-tollmesh-paid-usd": "5"})

    server, paid = member.server, open_checkout()
    confirmation(paid, "first").send(server.port).expect(200)
    server.queries.append(Query("a paid checkout is confirmed again", confirmation(paid, "first")))
    server.queries.append(Query("a paid checkout takes no second payment", confirmation(paid, "second"), 409))
    server.notes["unpaid_checkout_confirmation"] = asdict(confirmation(open_checkout(), "third"))
    member.watch("credit", "/v1/user/credits")
    member.watch("transactions", "/v1/user/credits/transactions")


def add_refills(server: DebateServer) -> None:
    def turn_on(email: str, balance_key: str) -> Member:
        member = server.create_account(email, "pro")
        settings = {"enabled": True, "amount": 5, "threshold": 2, "balance_key": balance_key}
        member.call("PUT /v1/user/credits/auto-refill", settings)
        member.watch(f"the auto-refill of {email}", "/v1/user/credits")
        return member

    refused = turn_on("refused@example.com", "tm_whose_balance_is_empty")
    wait_until(
        "the refill is refused", lambda: refused.get("/v1/user/credits")["auto_refill_error"] is not None
    )
    turn_on("pending@example.com", PENDING_BALANCE_KEY)

    def attempts() -> list[Received]:
        return [
            call for call in server.others.log if PENDING_BALANCE_KEY in call.headers.get("authorization", "")
        ]

    wait_until("the refill is tried", lambda: len(attempts()) > 0)
    server.notes["pending_refill"] = {"path": attempts()[0].path, "balance_key": PENDING_BALANCE_KEY}


def add_debates(member: Member) -> None:
    server = member.server
    panel = {
        "num_debaters": 2,
        "debaters": ["b", "c"],
        "adjudicator": "a",
        "synthesizer": "a",
        "max_rounds": 2,
    }
    member.call("PUT /v1/user/model-config", {"auto_mode": False, **panel})
    member.watch("the saved panel", "/v1/user/model-config")
    member.call("POST /debate", {"question": "What if a model fails?"})
    Request.of("POST /debate", {"question": "May a stranger ask?"}).send(server.port).expect(200)

    council = member.request("POST /api/v1/requests", {"query": "Is it remembered?", "sessionId": "one"})
    council = council.with_headers({"idempotency-key": "a-key"})
    path = f"/api/v1/requests/{council.send(server.port).json(202)['requestId']}"
    wait_until("the council has answered", lambda: member.get(path)["status"] == "completed")
    server.queries.append(Query("a council request under its idempotency key", council, 202))
    member.watch("the council's answer", path)

    member.request("POST /debate", {"question": "Is this never answered?"}).send_in_background(server.port)
    wait_until(
        "a debate is running", lambda: any(b"never answered" in call.body for call in server.others.log)
    )
    oldest = member.get("/v1/user/history")["debates"][-1]["id"]
    member.watch("a transcript", f"/v1/user/history/{oldest}")
    member.watch("history", "/v1/user/history")
    member.watch("a search of history", "/v1/user/history?search=remembered")
    member.watch("history by status and time", "/v1/user/history?status=failed&from=2020-01-01")
    member.watch("usage", "/v1/user/usage")


def add_webhooks(member: Member) -> None:
    """One delivery that was made, and one that failed and is due again in 30 seconds."""
    endpoint, webhooks = member.server.webhook_endpoint, {}
    for name in ("working", "failing"):
        webhook = {"url": f"{endpoint.url}/hooks/{name}", "name": name, "events": ["synthesis.completed"]}
        webhooks[name] = member.call("POST /api/webhooks", webhook, 201).json(201)
    member.call(
        "POST /api/synthesise", {"question": "Is it announced?", "debaterIds": ["a", "b"], "chairId": "c"}
    )
    logs = {name: f"/api/webhooks/{webhook['id']}/deliveries" for name, webhook in webhooks.items()}
    wait_until(
        "both deliveries were tried",
        lambda: all(member.get(path)["deliveries"][0]["lastHttpStatus"] for path in logs.values()),
    )
    for name, path in logs.items():
        member.watch(f"the {name} webhook's deliveries", path)
    member.watch("webhooks", "/api/webhooks")
    body = next(call.body for call in endpoint.log if call.path == "/hooks/failing").decode()
    secret = webhooks["failing"]["secret"]
    member.server.notes["pending_webhook"] = {"path": "/hooks/failing", "body": body, "secret": secret}


def make(workspace: Workspace, in_postgres: bool) -> None:
    server = DebateServer(workspace)
    database = Postgres(workspace) if in_postgres else None
    server.database_url = database.url if database else None
    server.write_files(KEY_FILES)
    server.configure(CONFIG, {"OFFLINE": server.others.url})
    server.start()

    member = server.create_account("ada@example.com", "pro")
    server.command("account", "credit", "ada@example.com", "3", "--note", "A gift")
    member.watch("the profile", "/v1/user/profile")
    add_accounts(server)
    add_keys(member)
    add_credit(member)
    add_debates(member)
    add_refills(server)
    add_webhooks(member)
    server.kill()
    clock = opening_time()
    files = {**KEY_FILES, **({DUMP_FILE: database.dump()} if database else server.read("data/**/*"))}

    files |= server.read("**/sealing.key")

    copy, deliveries = Daemon(workspace, "tollmesh-debate", clock), len(server.webhook_endpoint.log)
    copy.write_files(files)
    copy.configure(CONFIG, {"OFFLINE": workspace.offline_url})
    if in_postgres:
        database = Postgres(workspace, clock)
        database.load(copy.folder / DUMP_FILE)
        copy.database_url = database.url
    copy.start()
    manifest = {
        "clock": clock,
        "upstream_port": workspace.upstream_port,
        "config": CONFIG,
        "session_token": member.token,
        "accounts": json.loads(copy.command("account", "list", "--json")),
        "queries": [query.ask(copy.port) for query in server.queries],
        **server.notes,
    }
    check(len(server.webhook_endpoint.log) == deliveries, "the pending delivery was due too early")
    workspace.save("postgres" if in_postgres else "data-folder", files, manifest)
