"""The forward proxy's CONNECT tunnels, beside HAProxy in TCP mode."""

from .echoes import Connection, Message, Relay, one_round
from .gateway import BALANCE_USD, Prepaid, call
from .lab import Lab, check, wait_until
from .peers import CONNECTIONS, haproxy
from .relays import echo_server, open_many, plain
from .report import Figure, Sample, compare

SIZE = 65_536
MEGABYTE = 2**20
MEGABYTE_PRICE = 0.00012
SLACK_USD = CONNECTIONS * 3e-6
"""Each tunnel also pays for a request, its handshake and a rounding."""


def speed(lab: Lab) -> list[Figure]:
    """bytes through CONNECT tunnels, beside HAProxy in TCP mode"""
    echo, message = echo_server(lab), Message(SIZE)
    gateway = Prepaid(lab, {"proxy.forward": True, "proxy.connect_ports": [echo.port]})
    key = gateway.headers["authorization"]
    connect = f"CONNECT 127.0.0.1:{echo.port} HTTP/1.1\r\nProxy-Authorization: {key}\r\n\r\n"
    ours = Relay(gateway.server, lambda: Connection(gateway.server.port, "/", None, connect))
    theirs = plain(haproxy(lab, f"mode tcp\nserver echo 127.0.0.1:{echo.port}"))

    with Lab(lab.options) as sockets:
        loads = [(relay, open_many(sockets, relay, CONNECTIONS, Message(128))) for relay in (ours, theirs)]
        lengths = [1] + [lab.options.seconds] * lab.options.rounds
        rounds = [one_round(loads, message, seconds) for seconds in lengths]

    megabytes = (len(message.sent) + len(message.echoed)) / MEGABYTE
    owed = sum(sample.requests for sample, _ in rounds) * megabytes * MEGABYTE_PRICE

    def overpaid() -> float:
        left = float(call(gateway.server, "GET /balance", headers=gateway.headers).json()["balance_usd"])
        return BALANCE_USD - left - owed

    wait_until("what the tunnels held is back", lambda: overpaid() <= SLACK_USD, 30)
    check(overpaid() >= 0, f"the balance paid less than the ${owed:.6f} that its bytes cost")

    def per_cpu_second(sample: Sample) -> float:
        return sample.per_cpu_second * megabytes

    work = "MiB through CONNECT tunnels, per CPU second"
    return [compare(work, "HAProxy's TCP mode", [(a, b) for a, b in rounds[1:]], per_cpu_second, 0.8)]
