"""Test networks of namespaces and veths, which have no link to the host's network."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .process import require, run, stop

SYSCTLS = (
    "net.ipv4.ip_forward=1",
    "net.ipv4.conf.all.send_redirects=0",
    "net.ipv4.conf.default.send_redirects=0",
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
    "net.ipv6.conf.all.forwarding=1",
    "net.ipv6.conf.default.accept_dad=0",
)


@dataclass(frozen=True)
class Topology:
    """Two ends, each linked to every relay and not to each other."""

    source: str
    relays: tuple[str, ...]
    sink: str

    @property
    def ends(self) -> tuple[str, str]:
        return self.source, self.sink

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.source, *self.relays, self.sink

    @property
    def links(self) -> list[tuple[str, str]]:
        return [(end, relay) for end in self.ends for relay in self.relays]

    def neighbours(self, node: str) -> tuple[str, ...]:
        return self.ends if node in self.relays else self.relays

    def link_ip(self, node: str, facing: str) -> str:
        """The address of `node` on its link to `facing`."""
        if node in self.ends:
            return f"10.99.{self.links.index((node, facing))}.1"
        return f"10.99.{self.links.index((facing, node))}.2"

    def node_ip(self, node: str) -> str:
        """An address for `node` that belongs to no link."""
        return f"10.98.0.{self.nodes.index(node) + 1}"


CHAIN = Topology("a", ("b",), "c")
DIAMOND = Topology("a", ("b", "c"), "d")


class Net:
    """A topology as namespaces and veths; `to-b` is a node's interface towards b."""

    def __init__(self, topology: Topology, cleanup: ExitStack) -> None:
        self.topology = topology
        self.cleanup = cleanup
        self.dir = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pb")))
        for node in topology.nodes:
            self._add_node(node)
        for end, relay in topology.links:
            self._add_link(end, relay)

    def _add_node(self, node: str) -> None:
        run("ip", "netns", "add", self.namespace(node))
        self.cleanup.callback(run, "ip", "netns", "del", self.namespace(node))
        self.run(node, "sysctl", "-qw", *SYSCTLS)
        self.ip(node, "link set lo up")

    def _add_link(self, end: str, relay: str) -> None:
        far_side = f"to-{end} netns {self.namespace(relay)}"
        self.ip(end, f"link add to-{relay} type veth peer name {far_side}")
        for node, facing in (end, relay), (relay, end):
            self.ip(node, f"addr add {self.topology.link_ip(node, facing)}/24 dev to-{facing}")
            self.ip(node, f"link set to-{facing} up")

    def namespace(self, node: str) -> str:
        return f"pb{os.getpid()}{node}"

    def ip(self, node: str, command: str) -> str:
        return run("ip", "-n", self.namespace(node), *command.split())

    def run(self, node: str, *argv: object, stdin: str = "", timeout: float = 60) -> str:
        return run("ip", "netns", "exec", self.namespace(node), *argv, stdin=stdin, timeout=timeout)

    def succeeds(self, node: str, *argv: object) -> bool:
        try:
            self.run(node, *argv)
        except RuntimeError:
            return False
        return True

    def spawn(self, node: str, log: Path, *argv: object) -> subprocess.Popen[str]:
        words = ["ip", "netns", "exec", self.namespace(node), *map(str, argv)]
        with log.open("a") as out:
            process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=out, stderr=out, text=True)
        self.cleanup.callback(stop, process)
        return process

    def write(self, name: str, text: str) -> Path:
        path = self.dir / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        return path

    def await_port(self, node: str, port: int) -> None:
        require(f"port {port} on {node}", lambda: self.run(node, "ss", "-Hltun", f"sport = {port}"))

    def sent(self, node: str, facing: str, unit: str = "bytes") -> int:
        return int(self.run(node, "cat", f"/sys/class/net/to-{facing}/statistics/tx_{unit}"))

    def drop(self, relay: str, percent: int = 100) -> None:
        """Drop frames to and from `relay` on arrival, so that no sender sees an error."""
        rule = "drop" if percent == 100 else f"numgen random mod 100 < {percent} drop"
        for end in self.topology.ends:
            for node, facing in (relay, end), (end, relay):
                hook = f'type filter hook ingress device "to-{facing}" priority 0; {rule};'
                rules = f"table netdev hole {{ chain {facing}_in {{ {hook} }}\n}}"
                self.run(node, "nft", "-f", "-", stdin=rules)


@contextmanager
def network(topology: Topology) -> Iterator[Net]:
    with ExitStack() as cleanup:
        net = Net(topology, cleanup)
        try:
            yield net
        except Exception:
            for log in sorted(net.dir.glob("*.log")):
                print(f"--- {log.name}\n{log.read_text()[-1000:]}", file=sys.stderr)
            raise
