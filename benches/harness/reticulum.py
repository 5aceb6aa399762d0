"""Reticulum, which carries messages."""

import json
import shutil
from pathlib import Path
from typing import Any

from . import reticulum_end
from .peer import PORT, Peer
from .process import module_command, require
from .results import Result


class Reticulum(Peer):
    """TCP interfaces only. Relays run rnsd; the ends run reticulum_end.py."""

    mode = "single"

    def _interfaces(self, node: str) -> str:
        if node in self.topology.relays:
            return f"[[in]]\ntype=TCPServerInterface\nenabled=yes\nlisten_ip=0.0.0.0\nlisten_port={PORT}\n"
        return "".join(
            f"[[{relay}]]\ntype=TCPClientInterface\nenabled=yes\n"
            f"target_host={self.topology.link_ip(relay, node)}\ntarget_port={PORT}\n"
            for relay in self.topology.relays
        )

    def start(self, node: str) -> None:
        rnsd, is_relay = shutil.which("rnsd"), node in self.topology.relays
        if rnsd is None:
            raise RuntimeError("rnsd is not on PATH")
        config = f"[reticulum]\nenable_transport={is_relay}\nshare_instance=no\n[interfaces]\n"
        home = self.net.write(f"{node}/config", config + self._interfaces(node)).parent
        if is_relay:
            self.launch(node, rnsd, "--config", home)
            self.net.await_port(node, PORT)
        else:
            role = "sink" if node == self.topology.sink else self.mode
            self.launch(node, *module_command(reticulum_end, Path(rnsd).with_name("python")), home, role)

    def _ask(self, node: str, method: str, *args: object, timeout: float = 30) -> Any:
        answer, pipe = self.net.dir / f"{node}/answer", self.daemons[node].stdin
        answer.unlink(missing_ok=True)
        print(json.dumps([method, *args]), file=pipe, flush=True)
        require(f"{node} to answer {method}", answer.exists, timeout)
        return json.loads(answer.read_text())

    def reachable(self) -> bool:
        return bool(self._ask(self.topology.source, "reachable"))

    def ping(self, count: int, log: Path) -> None:
        log.touch()
        self._ask(self.topology.source, "ping", count, str(log))

    def _trial(self, seconds: int, rate: float | None) -> Result:
        with self.metered() as result:
            sent = self._ask(self.topology.source, "send", seconds, rate, timeout=seconds + 30)
            received, span = self._ask(self.topology.sink, "drain")
        per_second = round(received / max(span, seconds))
        return result | {"sent": sent, "received": received, "packets_per_s": per_second}

    def load(self, seconds: int) -> Result:
        """Send unpaced; if that loses packets, bisect for the best rate that loses none."""
        unpaced = self._trial(seconds, None)
        if unpaced["received"] == unpaced["sent"]:
            return unpaced
        low, high, clean = 0.0, unpaced["sent"] / seconds, []
        for _ in range(6):
            rate = (low + high) / 2
            trial = self._trial(seconds, rate)
            if trial["received"] == trial["sent"]:
                low = rate
                clean.append(trial)
            else:
                high = rate
        if not clean:
            raise RuntimeError("found no loss-free rate")
        return max(clean, key=lambda trial: trial["packets_per_s"]) | {"unpaced": unpaced}


class ReticulumLink(Reticulum):
    """As Reticulum, over a Link that the source reopens whenever it closes."""

    mode = "link"
