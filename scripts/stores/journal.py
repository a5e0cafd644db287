"""Saves a coordinator's journal in each of its forms, with what its maker reports on opening them."""

import json
import time
from collections.abc import Callable, Mapping

from benchmarks.lab import check, wait_until

from . import records
from .coordinator import Coordinator, credit_of, payments, table
from .postgres import DUMP_FILE, Postgres
from .web import Request
from .workspace import Daemon, Workspace, config_lines, opening_time

BACKUP_FILE = "journal.backup"
TAIL_FILE = "data/journal.tail"


def make_journal(fill: Callable[[Coordinator], None], workspace: Workspace, in_postgres: bool) -> None:
    coordinator = Coordinator(workspace)
    if in_postgres:
        database = Postgres(workspace)
        coordinator.database_url = database.url
        fill(coordinator)
        records.add_sent_write(coordinator, "balance", coordinator.balance_key)
        coordinator.kill()
        save(coordinator, "postgres", {DUMP_FILE: database.dump()}, opening_time())
        return

    fill(coordinator)
    coordinator.command("backup", BACKUP_FILE)
    # This write changes nothing but the log, so that in format 1 its records are still in the tail file.
    records.add_sent_write(coordinator, "balance", coordinator.balance_key)
    coordinator.kill()
    clock, files = opening_time(), coordinator.read("data/**/*")
    if workspace.format == 1:
        check_tail_is_needed(coordinator, files, clock)
    save(coordinator, "data-folder", files, clock)
    coordinator.writes.pop()
    save(coordinator, "backup", coordinator.read(BACKUP_FILE), clock)


def reopen(original: Coordinator, files: Mapping[str, bytes], clock: int) -> Daemon:
    """Starts its maker on a copy of a store, in the way that the tests start the current programs."""
    copy = Daemon(original.workspace, "tollmesh-coordinator", clock)
    copy.write_files({**files, **original.read("*.key")})
    copy.configure(config_lines(original.settings), original.addresses)
    if DUMP_FILE in files:
        database = Postgres(original.workspace, clock)
        database.load(copy.folder / DUMP_FILE)
        copy.database_url = database.url
    if BACKUP_FILE in files:
        copy.command("restore", BACKUP_FILE, "--config", "tollmesh.toml")
    copy.start()
    return copy


def check_tail_is_needed(original: Coordinator, files: Mapping[str, bytes], clock: int) -> None:
    def balances(files: Mapping[str, bytes]) -> object:
        copy = reopen(original, files, clock)
        found = table(copy, "balances", "list")
        copy.kill()
        return found

    without_tail = {**files, TAIL_FILE: bytes(len(files[TAIL_FILE]))}
    check(balances(files) != balances(without_tail), "the last debit is not in the tail file alone")


def save(original: Coordinator, form: str, files: Mapping[str, bytes], clock: int) -> None:
    copy, calls = reopen(original, files, clock), original.upstream_calls()
    if "session_path" in original.notes:
        wait_until("the open session is credited", lambda: credit_of(copy, original.session_payer) > 0)
    for write in original.writes:
        response = Request(**write["request"]).send(copy.port).expect(write["reply"]["status"])
        found = {"body": response.body.decode(), "code": json.loads(response.body).get("code")}
        is_same = write["reply"].items() <= {"status": response.status, **found}.items()
        check(is_same, f"the reply to the write named {write['name']!r} was lost")
    manifest = {
        "clock": clock,
        "upstream_port": original.workspace.upstream_port,
        "config": config_lines(original.settings),
        "admin_token": copy.command("admin-token").strip(),
        "balance_key": original.balance_key,
        "audit": table(copy, "audit"),
        "payments": payments(copy),
        "unanswered": table(copy, "payments", "unanswered"),
        "balances": table(copy, "balances", "list"),
        "payouts": table(copy, "payouts", "list"),
        "nodes": table(copy, "nodes", "list"),
        "queries": [query.ask(copy.port) for query in original.queries],
        "writes": original.writes,
        **original.notes,
    }
    if original.workspace.format > 1:
        # Later entries are those of the recovery, whose order is not fixed.
        until = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(clock - 1))
        entries = copy.command("ledger", "export", "--format", "json", "--until", until)
        manifest |= {
            "ledger": {"until": until, "entries": [json.loads(line) for line in entries.splitlines()]},
            "channels": table(copy, "channels", "list"),
            "credits": table(copy, "credits", "list"),
        }
    check(original.upstream_calls() == calls, "the upstream was called again")
    copy.kill()
    original.workspace.save(form, {**files, **original.read("*.key")}, manifest)
