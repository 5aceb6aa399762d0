"""What the measurements need of a router."""

import json
import re
import resource
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .network import CHAIN, DIAMOND, Net, Topology
from .process import machine_cpu, process_cpu, rss_mib
from .results import Result

PORT = 4242
PING_INTERVAL = 0.02
PACKET_BYTES = 200


@dataclass(frozen=True)
class Reply:
    at: float
    rtt_ms: float


def read_replies(log: Path) -> list[Reply]:
    """Parse the output of `ping -D`."""
    found = re.findall(r"^\[([\d.]+)\].* time=([\d.]+) ms$", log.read_text(), re.MULTILINE)
    return [Reply(float(at), float(rtt)) for at, rtt in found]


class Peer(ABC):
    """One router, run on every node of a Net."""

    topologies: tuple[Topology, ...] = (CHAIN, DIAMOND)

    def __init__(self, net: Net) -> None:
        self.net = net
        self.topology = net.topology
        self.daemons: dict[str, subprocess.Popen[str]] = {}

    def prepare(self) -> None:
        """Make keys and the like; not counted in the cold start."""

    @abstractmethod
    def start(self, node: str) -> None:
        """Launch the router on `node`. Relays go first and must listen on return."""

    @abstractmethod
    def reachable(self) -> bool:
        """Whether the sink answers the source, decided within about 0.1 s."""

    @abstractmethod
    def ping(self, count: int, log: Path) -> None:
        """Start pinging the sink in the background, logging as `ping -D` does."""

    @abstractmethod
    def load(self, seconds: int) -> Result:
        """Send from source to sink as fast as the router allows."""

    def launch(self, node: str, *argv: object) -> None:
        self.daemons[node] = self.net.spawn(node, self.net.dir / f"{node}.log", *argv)

    def memory(self) -> dict[str, float]:
        return {node: rss_mib(daemon.pid) for node, daemon in sorted(self.daemons.items())}

    def daemon_cpu(self) -> dict[str, float]:
        return {node: process_cpu(daemon.pid) for node, daemon in sorted(self.daemons.items())}

    def cpu(self) -> dict[str, float]:
        """CPU-seconds so far: each daemon, finished tools such as iperf3, the whole machine."""
        tools = resource.getrusage(resource.RUSAGE_CHILDREN)
        return self.daemon_cpu() | {"tools": tools.ru_utime + tools.ru_stime, "machine": machine_cpu()}

    @contextmanager
    def metered(self) -> Iterator[Result]:
        """Yield a result that gains the wall and CPU time of the block."""
        result: Result = {}
        began, before = time.monotonic(), self.cpu()
        yield result
        result["wall_s"] = round(time.monotonic() - began, 2)
        result["cpu_s"] = {key: round(now - before[key], 2) for key, now in self.cpu().items()}


class IpPeer(Peer):
    """A router that carries IP, measured with ping and iperf3."""

    def address(self, node: str) -> str:
        return self.topology.node_ip(node)

    def reachable(self) -> bool:
        source, sink = self.topology.ends
        return self.net.succeeds(source, "ping", "-nc1", "-W0.1", self.address(sink))

    def ping(self, count: int, log: Path) -> None:
        source, sink = self.topology.ends
        self.net.spawn(source, log, "ping", "-nD", "-i", PING_INTERVAL, "-c", count, self.address(sink))

    def load(self, seconds: int, *options: str) -> Result:
        source, sink = self.topology.ends
        server = self.net.spawn(sink, self.net.dir / "iperf3.log", "iperf3", "-s1")
        self.net.await_port(sink, 5201)
        client = ("iperf3", "-Jc", self.address(sink), "-t", seconds, *options)
        with self.metered() as result:
            end = json.loads(self.net.run(source, *client, timeout=seconds + 30))["end"]
            server.wait(10)
        gigabytes = end["sum_received"]["bytes"] / 1e9
        return result | {
            "mbit_per_s": round(end["sum_received"]["bits_per_second"] / 1e6, 1),
            "cpu_s_per_gb": round(sum(result["cpu_s"][node] for node in self.daemons) / gigabytes, 2),
            "retransmits": end["sum_sent"]["retransmits"],
        }
