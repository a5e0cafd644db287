"""What release 1 documented still works: its flags, its example configs and its example programs."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.lab import REPOSITORY, check
from stores.coordinator import Coordinator
from stores.wallet import Wallet
from stores.web import Response
from stores.workspace import Daemon, Workspace

PROGRAMS = ("tollmesh", "tollmesh-node", "tollmesh-coordinator", "tollmesh-debate")


def check_flags(workspace: Workspace, new: Path) -> None:
    def compare(program: str, *words: str) -> None:
        before, after = (
            workspace.run([folder / program, *words, "--help"]) for folder in (workspace.programs, new)
        )
        flags = re.compile(r"(?<![\w-])--?[a-zA-Z][\w-]*(?=[ ,\n])|(?<=\[env: )\w+")
        lost = set(flags.findall(before.partition("Options:")[2])) - set(flags.findall(after))
        check(not lost, f"{program} {' '.join(words)} has lost {lost}")
        commands = before.partition("\nCommands:\n")[2].partition("\n\n")[0]
        for command in set(re.findall(r"^  (\S+)", commands, re.MULTILINE)) - {"help"}:
            compare(program, *words, command)

    for program in PROGRAMS:
        compare(program)


def check_example_configs(workspace: Workspace, new: Path) -> None:
    """`check` calls no target and no model, so the hosts that the examples name are never reached."""
    examples = workspace.programs / "source/config"
    configs = {role: (examples / f"{role}.toml").read_text() for role in ("node", "coordinator", "debate")}
    targets = "".join(file.read_text() for file in sorted(examples.glob("targets/*.toml")))
    secrets = [
        f"{name}=a-throwaway-key" for name in {"OPENAI_API_KEY", *re.findall(r'_env = "(\w+)"', targets)}
    ]
    for role, config in configs.items():
        daemon = Daemon(workspace, f"tollmesh-{role}")
        daemon.program = new / daemon.program.name
        for text in [config] if role == "debate" else [config + targets, config]:
            daemon.write_files({"tollmesh.toml": text.encode()})
            workspace.run(
                ["env", *secrets, daemon.program, "check", "--config", "tollmesh.toml"], cwd=daemon.folder
            )
        if role != "debate":
            daemon.start()
            daemon.write_files({"evm.key": Wallet().private_key.encode()})
            buy = ["balance", "buy", "1", "--gateway", daemon.url, "--key-file", "evm.key"]
            key = workspace.run([workspace.programs / "tollmesh", *buy], cwd=daemon.folder)
            check(key.startswith("tm_"), f"{role}.toml sold no balance")


def check_dev_folder(workspace: Workspace, new: Path) -> None:
    folder, upstream = workspace.new_folder(), workspace.stub(lambda _: Response.of("a reply"))
    (folder / "evm.key").write_text(Wallet().private_key)

    @contextmanager
    def dev(programs: Path) -> Iterator[tuple[str, list[str]]]:
        command = [
            str(programs / "tollmesh"),
            "dev",
            "--json",
            "--listen",
            "127.0.0.1:0",
            "--data-dir",
            "data",
        ]
        process = workspace.spawn(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        assert process.stdout is not None
        ready = json.loads(process.stdout.readline())
        yield ready["url"], [node["node_id"] for node in ready["nodes"]]
        process.terminate()
        process.wait()

    def tollmesh(url: str, *words: str) -> str:
        command = [str(workspace.programs / "tollmesh"), *words, "--gateway", url, "--key-file", "evm.key"]
        return workspace.run(command, cwd=folder).strip()

    with dev(workspace.programs) as (url, nodes):
        key = tollmesh(url, "balance", "buy", "1")
    with dev(new) as (url, new_nodes):
        tollmesh(url, "fetch", "--balance-key", key, upstream.url)
        check(tollmesh(url, "balance", "show", "--balance-key", key) == "0.999", "the balance has changed")
        check(new_nodes == nodes, "its nodes have changed")


def check_example_programs(workspace: Workspace, new: Path) -> None:
    # The tests build and run today's examples against today's library and gateway.
    for name in ("rust/src/main.rs", "fetch.py", "fetch.ts"):
        before, after = (
            (root / "examples" / name).read_bytes() for root in (workspace.programs / "source", REPOSITORY)
        )
        check(before == after, f"examples/{name} has changed, so release 1's needs a test of its own")

    gateway = Coordinator(workspace)
    gateway.program = new / gateway.program.name
    gateway.settings["payments.evm.settle"] = "sandbox"
    gateway.start_with({})
    printed = workspace.run([workspace.programs / "tollmesh-example", gateway.url, gateway.upstream.url])
    check(printed.startswith("200 ") and printed.endswith("paid\n"), f"the Rust example printed {printed}")
