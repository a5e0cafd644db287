"""A caller that keeps reading and writing, and repeats a call until it is answered."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from threading import Event

from benchmarks.lab import check, wait_until
from stores.coordinator import Coordinator
from stores.records import keyed
from stores.wallet import Wallet
from stores.web import Request

BALANCE_USD = 20
PRICE_USD = 0.001


class Traffic:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator, self._stopping = coordinator, Event()
        self._key = coordinator.buy_balance(BALANCE_USD, Wallet())
        self._writes: list[tuple[Request, bytes]] = []
        self.repeats = 0
        """Of calls that found the coordinator away."""
        self._task = coordinator.workspace.enter_context(ThreadPoolExecutor(1)).submit(self._run)
        coordinator.workspace.callback(self._stopping.set)

    def _send(self, request: Request) -> bytes:
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            try:
                response = self._coordinator.send(request.with_bearer(self._key))
                if response.status != 503:
                    return response.expect(200).body
            except (OSError, HTTPException):
                pass
            self.repeats += 1
            time.sleep(0.1)
        raise TimeoutError(f"{request.body} was never answered")

    def _run(self) -> None:
        while not self._stopping.wait(0.05):
            number = len(self._writes)
            self._send(self._coordinator.proxied(f"GET /traffic/read/{number}"))
            write = keyed(self._coordinator.proxied(f"POST /traffic/write/{number}", number))
            self._writes.append((write, self._send(write)))

    def until_more_is_served(self) -> None:
        enough = len(self._writes) + 10
        wait_until("more calls are served", lambda: self._task.done() or len(self._writes) >= enough)
        if self._task.done():
            self._task.result()

    def finish(self) -> int:
        """Counts the calls. Each must have been sent and charged once, and each write be remembered."""
        self._stopping.set()
        self._task.result()
        for write, reply in self._writes:
            check(self._send(write) == reply, f"the reply to {write.body} has changed")
        paths = (call.path for call in self._coordinator.upstream.log)
        sent = Counter(path for path in paths if path.startswith("/traffic/"))
        calls = 2 * len(self._writes)
        check(len(sent) == calls == sent.total(), f"{calls} calls were sent as {sent.most_common(3)}")
        left = self._coordinator.send(Request.of("GET /balance").with_bearer(self._key)).json()["balance_usd"]
        check(round((BALANCE_USD - left) / PRICE_USD) == calls, f"{calls} calls left ${left}")
        return calls
