"""How the debate server's costs grow with a panel, a history and a question, and with a greedy neighbour."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median
from threading import Event, Thread

from .gateway import call
from .lab import LOAD_CORE, Lab, check, free_port, wait_until
from .load import Load, in_turns
from .peers import haproxy
from .report import TIMES, Figure, bounded, compare

MODELS = ["a", "b", "c", "d", "e"]
SCORES = ["stance_alignment", "empirical_overlap", "framework_agreement", "confidence_convergence"]
# It serves as a debater's answer, as the judge's agreement and as the verdict.
SAID = json.dumps({"answer": "Yes.", **dict.fromkeys(SCORES, 25)})
COMPLETION = json.dumps(
    {"choices": [{"message": {"content": SAID}}], "usage": {"prompt_tokens": 100, "completion_tokens": 50}}
)
WRITERS = 32
# The server's two budgets for bodies, and the 150 MB that it may take beside them.
MEMORY_MB_MAX = ((64 + 32) << 20) / 1e6 + 150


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
        self.store = lab.folder / f"debates-{port}" / "debate.redb"
        self._create: list[str | Path] = [program, "account", "create", "--json", "--config", config]
        self.headers = self.new_account("a@example.com")

    def new_account(self, email: str) -> dict[str, str]:
        """Returns the headers of a new account with no limits."""
        token = json.loads(subprocess.check_output([*self._create, email, "--plan", "unlimited"]))["token"]
        return {"authorization": f"Bearer {token}"}

    def ask(self, question: str, headers: dict[str, str]) -> float:
        """Runs a debate, and returns the seconds that it took."""
        start, body = time.monotonic(), json.dumps({"question": question})
        events = call(self.server, "POST /debate", body, headers).text
        check('"final"' in events, f"a debate ended so: {events[-300:]}")
        return time.monotonic() - start


class InstantModel(BaseHTTPRequestHandler):
    seconds = 0

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        time.sleep(self.seconds)
        self.wfile.write(f"HTTP/1.0 200 OK\r\ncontent-type: application/json\r\n\r\n{COMPLETION}".encode())


class SlowModel(InstantModel):
    seconds = 1


class ModelServer(ThreadingHTTPServer):
    request_queue_size = 1024


def model_provider(lab: Lab, model: type[InstantModel]) -> str:
    provider = lab.enter_context(ModelServer(("127.0.0.1", 0), model))
    Thread(target=provider.serve_forever, daemon=True).start()
    lab.callback(provider.shutdown)
    return f"http://127.0.0.1:{provider.server_port}/v1"


def long_question(number: int, words: int) -> str:
    """A question of five bytes for each of its words, which all differ."""
    return " ".join(f"{(number * words + index) % 0x10000:04x}" for index in range(words))


def panels(lab: Lab) -> list[Figure]:
    """a debate among five models that each take a second, beside one among two"""
    debates = Debates(lab, model_provider(lab, SlowModel))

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


def text(lab: Lab) -> list[Figure]:
    """debates on questions of 100 kB, beside as many of 10 kB"""
    provider = model_provider(lab, InstantModel)

    def costs(words: int) -> tuple[float, float, float]:
        debates = Debates(lab, provider)
        seconds = sum(debates.ask(long_question(number, words), debates.headers) for number in range(50))
        return seconds, debates.server.memory(), debates.store.stat().st_blocks

    ratios = [long / short for long, short in zip(costs(20_000), costs(2_000), strict=True)]
    return [
        Figure(f"{cost} for ten times the text", f"{ratio:.2f}{TIMES}", f"at most 12{TIMES}", ratio <= 12)
        for cost, ratio in zip(["time", "peak memory", "disk"], ratios, strict=True)
    ]


def neighbour(lab: Lab) -> list[Figure]:
    """one account's debate while another searches, pages, uploads and debates all that it can"""
    debates = Debates(lab, model_provider(lab, SlowModel))
    greedy, is_over = debates.new_account("greedy@example.com"), Event()
    with ThreadPoolExecutor(10) as writers:
        list(writers.map(lambda number: debates.ask(long_question(number, 20_000), greedy), range(100)))

    def usual_seconds() -> float:
        return median(debates.ask("Is it so?", debates.headers) for _ in range(lab.options.rounds))

    def repeat(route: str, body: str) -> None:
        while not is_over.is_set():
            # The server may refuse a body, and close the connection, before all of it is sent.
            with suppress(OSError, HTTPException):
                call(debates.server, route, body, greedy)

    abuses = [
        ("GET /v1/user/history?search=a+b", ""),
        ("GET /v1/user/history?limit=100", ""),
        ("POST /debate", json.dumps({"question": [{"": 0}] * 200_000})),
        ("POST /debate", json.dumps({"question": long_question(0, 20_000)})),
    ]
    alone = usual_seconds()
    with ThreadPoolExecutor(WRITERS) as abusers:
        running = [abusers.submit(repeat, *abuses[index % len(abuses)]) for index in range(WRITERS)]
        try:
            ratio = usual_seconds() / alone
        finally:
            is_over.set()
        for abuser in running:
            abuser.result()
    work = "time of a debate beside a greedy account"
    return [
        Figure(work, f"{ratio:.2f}{TIMES}", f"at most 1.5{TIMES}", ratio <= 1.5),
        bounded(
            "the debate server's peak memory meanwhile", debates.server.memory() / 1e6, "MB", MEMORY_MB_MAX
        ),
    ]
