"""How a debate's time grows with its panel, and a page of history's with the history."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from statistics import median
from threading import Thread

from .gateway import call
from .lab import LOAD_CORE, Lab, check, free_port, wait_until
from .load import Load, in_turns
from .peers import haproxy
from .report import TIMES, Figure, compare

MODELS = ["a", "b", "c", "d", "e"]
SCORES = ["stance_alignment", "empirical_overlap", "framework_agreement", "confidence_convergence"]
# It serves as a debater's answer, as the judge's agreement and as the verdict.
SAID = json.dumps({"answer": "Yes.", **dict.fromkeys(SCORES, 25)})
COMPLETION = json.dumps(
    {"choices": [{"message": {"content": SAID}}], "usage": {"prompt_tokens": 100, "completion_tokens": 50}}
)
WRITERS = 32


class Debates:
    """A debate server whose models are at `provider`, and an account with no limits."""

    def __init__(self, lab: Lab, provider: str) -> None:
        port, program = free_port(), lab.options.bin_dir / "tollmesh-debate"
        model = '[[models]]\nid = "{}"\nprovider = "p"\ninput_price = 1\noutput_price = 1\n'
        text = f'listen = "127.0.0.1:{port}"\ndata_dir = "debates-{port}"\ndebates.panel = ["a", "b"]\n'
        text += f'providers.p.url = "{provider}"\n' + "".join(map(model.format, MODELS))
        config = lab.write(f"debates-{port}.toml", text)
        self.server = lab.serve([program, "run", "--config", config], port)
        wait_until("its admin socket is there", (lab.folder / f"debates-{port}" / "admin.sock").exists)
        create = [
            "account",
            "create",
            "a@example.com",
            "--plan",
            "unlimited",
            "--json",
            "--config",
            str(config),
        ]
        token = json.loads(subprocess.check_output([program, *create]))["token"]
        self.headers = {"authorization": f"Bearer {token}"}


class SlowModel(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        time.sleep(1)
        self.wfile.write(f"HTTP/1.0 200 OK\r\ncontent-type: application/json\r\n\r\n{COMPLETION}".encode())


def panels(lab: Lab) -> list[Figure]:
    """a debate among five models that each take a second, beside one among two"""
    provider = lab.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), SlowModel))
    Thread(target=provider.serve_forever, daemon=True).start()
    lab.callback(provider.shutdown)
    debates = Debates(lab, f"http://127.0.0.1:{provider.server_port}/v1")

    def seconds(seats: int) -> float:
        start, body = time.monotonic(), json.dumps({"question": "Is it so?", "models": MODELS[:seats]})
        events = call(debates.server, "POST /debate", body, debates.headers).text
        is_whole = events.count('"model_response"') == seats and '"final"' in events
        check(is_whole, f"a debate among {seats} models ended so: {events[-300:]}")
        return time.monotonic() - start

    rounds = [(seconds(5), seconds(2)) for _ in range(lab.options.rounds)]
    ratio = median(five / two for five, two in rounds)
    ours, theirs = (f"{median(times):.2f} s" for times in zip(*rounds, strict=True))
    work = "time of a debate among five models of 1 s"
    return [
        Figure(work, f"{ratio:.2f}{TIMES}", f"under 1.5{TIMES}", ratio < 1.5, "ours among two", ours, theirs)
    ]


def history(lab: Lab) -> list[Figure]:
    """pages of an account's history with 100,000 stored debates, beside 10,000"""
    answer = f"content-type application/json file {lab.write('completion.json', COMPLETION)}"
    provider = haproxy(lab, f"option http-buffer-request\nhttp-request return {answer}", LOAD_CORE)

    def filled(count: int) -> Debates:
        debates = Debates(lab, f"{provider.url}/v1")

        def write(first: int) -> None:
            with closing(HTTPConnection("127.0.0.1", debates.server.port, timeout=300)) as connection:
                for number in range(first, count, WRITERS):
                    body = json.dumps({"question": f"Is question n{number:06} worth a debate?"})
                    connection.request("POST", "/debate", body, debates.headers)
                    check(b'"final"' in connection.getresponse().read(), "a debate did not end well")

        with ThreadPoolExecutor(WRITERS) as writers:
            list(writers.map(write, range(WRITERS)))
        return debates

    few, many = 10_000 // lab.options.shrink, 100_000 // lab.options.shrink
    small, large = filled(few), filled(many)

    def pages(debates: Debates, query: str, total: int) -> Load:
        route = f"GET /v1/user/history?{query}"
        answer = call(debates.server, route, headers=debates.headers)
        page = answer.json()
        check(page["pagination"]["total"] == total and len(page["debates"]) > 0, f"{route} gave {page}")
        return Load(debates.server, route, answer.text, headers=debates.headers)

    middle = "status=completed&from=2020-01-01&page={}".format
    kinds = {
        "the first page": (pages(large, "page=1", many), pages(small, "page=1", few)),
        "a filtered middle page": (
            pages(large, middle(many // 40), many),
            pages(small, middle(few // 40), few),
        ),
        "a search": (pages(large, "search=worth+n000007", 1), pages(small, "search=worth+n000007", 1)),
    }
    return [
        compare(
            f"µs for {kind} of history, with {many:,} debates",
            f"ours with {few:,}",
            in_turns(lab, *loads),
            lambda run: 1e6 / run.per_second,
            2,
            at_most=True,
        )
        for kind, loads in kinds.items()
    ]
