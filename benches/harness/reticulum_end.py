"""A Reticulum application: `reticulum_end HOME sink|single|link`."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .peer import PACKET_BYTES, PING_INTERVAL
from .process import require, wait_for


class ReticulumEnd:
    """The application at either end; runs under the venv's Python, driven over stdin.

    A ping is a packet that the sink answers with a delivery proof.
    """

    PING = b"ping".ljust(56)

    def __init__(self, home: Path, role: str) -> None:
        import RNS  # only this child process needs the router under test

        self.rns, self.home, self.role = RNS, home, role
        self.link: Any = None
        self.path_requested = 0.0
        self.arrivals: list[float] = []
        RNS.Reticulum(str(home))
        identity = RNS.Identity.from_bytes(bytes(range(64)))  # fixed, so both ends know it
        direction = RNS.Destination.IN if role == "sink" else RNS.Destination.OUT
        self.sink = RNS.Destination(identity, direction, RNS.Destination.SINGLE, "bench", "sink")
        if role == "sink":
            self.sink.set_packet_callback(self._receive)
            self.sink.set_link_established_callback(lambda link: link.set_packet_callback(self._receive))
            self.sink.announce()

    def serve(self) -> None:
        for line in sys.stdin:
            method, *args = json.loads(line)
            draft = self.home / "draft"
            draft.write_text(json.dumps(getattr(self, method)(*args)))
            draft.rename(self.home / "answer")

    def _receive(self, data: bytes, packet: Any) -> None:
        if data == self.PING:
            packet.prove()
        else:
            self.arrivals.append(time.monotonic())

    def _target(self) -> Any:
        """Where to send now, or None while a path or Link is being sought."""
        if not self.rns.Transport.has_path(self.sink.hash):
            if time.monotonic() - self.path_requested > 1:
                self.path_requested = time.monotonic()
                self.rns.Transport.request_path(self.sink.hash)
            return None
        if self.role == "single":
            return self.sink
        if self.link is None or self.link.status == self.rns.Link.CLOSED:
            self.link = self.rns.Link(self.sink)
        return self.link if self.link.status == self.rns.Link.ACTIVE else None

    def _ping_once(self, on_reply: Callable[[float], object]) -> None:
        target, began = self._target(), time.monotonic()
        if target and (receipt := self.rns.Packet(target, self.PING).send()):
            receipt.set_delivery_callback(lambda _: on_reply((time.monotonic() - began) * 1000))

    def reachable(self) -> bool:
        rtts: list[float] = []
        self._ping_once(rtts.append)
        return wait_for(lambda: rtts, 0.1, step=0.005)

    def ping(self, count: int, log: str) -> None:
        def record(rtt_ms: float) -> None:
            with open(log, "a") as out:
                out.write(f"[{time.time():.6f}] time={rtt_ms:.3f} ms\n")

        def loop() -> None:
            for _ in range(count):
                self._ping_once(record)
                time.sleep(PING_INTERVAL)

        threading.Thread(target=loop, daemon=True).start()

    def send(self, seconds: float, rate: float | None) -> int:
        require("a path or Link", self._target, 25)  # an overload can close the Link
        target, began, sent = self._target(), time.monotonic(), 0
        while (elapsed := time.monotonic() - began) < seconds:
            if rate and sent > elapsed * rate:
                time.sleep(0.001)
                continue
            self.rns.Packet(target, os.urandom(PACKET_BYTES), create_receipt=False).send()
            sent += 1
        return sent

    def drain(self) -> tuple[int, float]:
        """Wait for arrivals to cease; return their count and time span."""
        wait_for(lambda: not self.arrivals or time.monotonic() - self.arrivals[-1] > 0.5, 20)
        arrivals, self.arrivals = self.arrivals, []
        return len(arrivals), arrivals[-1] - arrivals[0] if arrivals else 0.0


if __name__ == "__main__":
    ReticulumEnd(Path(sys.argv[1]), sys.argv[2]).serve()
