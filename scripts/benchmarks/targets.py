"""A sold API: its calls and its large bodies beside nginx, and the cost of having many routes."""

import json
import os
import subprocess
from statistics import median

from .gateway import REQUESTS_PER_USD, buy_balance, start_node
from .lab import LOAD_CORE, SERVER_CORE, Lab, Server, check, free_port
from .load import Load, in_turns, together
from .peers import CONNECTIONS, Upstream
from .report import TIMES, Figure, bounded, compare, per_cpu_second, per_second

GIB = 1 << 30


def nginx(lab: Lab, rules: str, core: int, upstreams: str = "") -> Server:
    port = free_port()
    folders = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"""
daemon off; master_process off; pid nginx-{port}.pid; error_log stderr; events {{}}
http {{ access_log off; client_max_body_size 0; keepalive_requests 1000000000; {folders} {upstreams}
server {{ listen 127.0.0.1:{port}; {rules} }} }}
"""
    file = lab.write(f"nginx-{port}.conf", config)
    return lab.serve(["nginx", "-e", "stderr", "-p", lab.folder, "-c", file], port, core)


def selling(lab: Lab, upstream: Server, **keys: str) -> Server:
    """A node with the target that `tollmesh sell` makes."""
    usual = {"base_url": upstream.url, "price": f"{1 / REQUESTS_PER_USD:f}", "reuse": "none"}
    target = {**usual, "forward_headers": ["*"], **keys}
    return start_node(lab, {f"targets.api.{key}": value for key, value in target.items()})


def calls(lab: Lab) -> list[Figure]:
    """prepaid calls to a route of `tollmesh sell`, beside nginx"""
    upstream, route = Upstream(lab), "GET /t/api/prices?n={n}"
    gateway = selling(lab, upstream.server, method="*", path="/*")
    kept = f"keepalive {CONNECTIONS}; keepalive_requests 1000000000;"
    pool = f"upstream api {{ server 127.0.0.1:{upstream.server.port}; {kept} }}"
    rules = (
        'location /t/api/ { proxy_pass http://api/; proxy_http_version 1.1; proxy_set_header Connection ""; }'
    )
    ours = Load(gateway, route, upstream.body, headers=buy_balance(gateway))
    theirs = Load(nginx(lab, rules, SERVER_CORE, pool), route, upstream.body)
    figures = [
        per_cpu_second("calls to a sold route", "nginx", together(lab, ours, theirs), None),
        per_second("calls to a sold route", "nginx", in_turns(lab, ours, theirs), None),
    ]
    upstream.check_count(ours.answered + theirs.answered, len(ours.runs) + len(theirs.runs))
    return figures


def bodies(lab: Lab) -> list[Figure]:
    """1 GiB down and 1 GiB up through a target, beside nginx"""
    size, file = GIB // lab.options.shrink, lab.write("large", "")
    os.truncate(file, size)
    upstream = nginx(lab, "root .; sendfile on; dav_methods PUT;", LOAD_CORE)
    ours = selling(lab, upstream, method="*", path="/*")
    # Like us, it keeps nothing on disk, and reads 128 KiB at a time.
    unbuffered = "proxy_http_version 1.1; proxy_buffering off; proxy_request_buffering off;"
    buffers = "client_body_buffer_size 128k; proxy_buffer_size 128k; proxy_buffers 4 128k;"
    rules = f"location /t/api/ {{ proxy_pass {upstream.url}/; {unbuffered} {buffers} }}"
    theirs = nginx(lab, rules, SERVER_CORE)
    key = buy_balance(ours)["authorization"]

    def bytes_per_cpu_second(server: Server, is_upload: bool) -> float:
        url = f"{server.url}/t/api/{'copy' if is_upload else 'large'}"
        command = ["curl", "-fsS", "--noproxy", "*", "-H", f"authorization: {key}", "-o", os.devnull, url]
        command += ["-T", str(file)] if is_upload else ["-w", "%{size_download}"]
        before = server.cpu_seconds()
        ended = subprocess.run(command, capture_output=True, text=True, check=False)
        cpu_seconds = max(server.cpu_seconds() - before, 0.01)
        check(ended.returncode == 0, f"{url} failed: {ended.stderr}")
        moved = (lab.folder / "copy").stat().st_size if is_upload else int(ended.stdout)
        (lab.folder / "copy").unlink(missing_ok=True)
        check(moved == size, f"{moved} of {size} bytes went through {url}")
        return size / cpu_seconds

    def figure(work: str, is_upload: bool) -> Figure:
        rounds = [
            [bytes_per_cpu_second(it, is_upload) for it in (ours, theirs)] for _ in range(lab.options.rounds)
        ]
        ratio = median(own / other for own, other in rounds)
        own, other = (f"{median(rates) / 1e6:,.0f} MB" for rates in zip(*rounds, strict=True))
        return Figure(work, f"{ratio:.2f}{TIMES}", f"at least 0.5{TIMES}", ratio >= 0.5, "nginx", own, other)

    return [
        figure("bytes down, per CPU second", is_upload=False),
        figure("bytes up, per CPU second", is_upload=True),
        bounded("peak memory with those bodies", ours.memory() / 1e6, "MB", 150),
    ]


def routes(lab: Lab) -> list[Figure]:
    """a call to a target with 1,000 routes, against one with 10"""
    upstream = Upstream(lab)

    def load_with(count: int) -> Load:
        paths: dict[str, object] = {f"/things-{n}/{{id}}": {"get": {}} for n in range(count)}
        file = lab.write(f"openapi-{count}.json", json.dumps({"openapi": "3.1.0", "paths": paths}))
        server = selling(lab, upstream.server, openapi=str(file))
        route = f"GET /t/api/things-{count - 1}/{{n}}"
        return Load(server, route, upstream.body, headers=buy_balance(server))

    many, few = load_with(1000), load_with(10)
    rounds = together(lab, many, few)
    upstream.check_count(many.answered + few.answered, len(many.runs) + len(few.runs))
    work = "CPU microseconds for a call, with 1,000 routes"
    return [compare(work, "ours, with 10", rounds, lambda it: 1e6 / it.per_cpu_second, 1.3, at_most=True)]
