"""The other routers that carry IP."""

import json
from pathlib import Path
from typing import ClassVar

from .network import CHAIN, DIAMOND
from .peer import PORT, IpPeer
from .process import require, run
from .results import Result


class Kernel(IpPeer):
    """Static routes and no daemon: the ceiling."""

    topologies = (CHAIN,)

    def address(self, node: str) -> str:
        return self.topology.link_ip(node, self.topology.relays[0])

    def start(self, node: str) -> None:
        if node in self.topology.ends:
            gateway = self.topology.link_ip(self.topology.relays[0], node)
            self.net.ip(node, f"route add 10.99.0.0/16 via {gateway}")


class Babeld(IpPeer):
    """Default timers; each node announces one address and the kernel forwards."""

    topologies = (DIAMOND,)

    def start(self, node: str) -> None:
        self.net.ip(node, f"addr add {self.address(node)}/32 dev lo")
        rules = f"redistribute local ip {self.address(node)}/32 allow\nredistribute local deny\n"
        rules += f"install pref-src {self.address(node)}\n"
        config = self.net.write(f"{node}.conf", rules)
        interfaces = [f"to-{other}" for other in self.topology.neighbours(node)]
        state = self.net.dir / f"{node}.state"
        self.launch(node, "babeld", "-c", config, "-I", "", "-S", state, *interfaces)


class Yggdrasil(IpPeer):
    """Static tcp:// peerings; multicast discovery and the admin socket are off."""

    overrides: ClassVar[Result] = {}

    def prepare(self) -> None:
        self.configs = {node: self._config(node) for node in self.topology.nodes}
        self.addresses = {
            node: self.net.run(node, "yggdrasil", "-useconffile", config, "-address").strip()
            for node, config in self.configs.items()
        }

    def _config(self, node: str) -> Path:
        config = json.loads(self.net.run(node, "yggdrasil", "-genconf", "-json"))
        config |= {"MulticastInterfaces": [], "AdminListen": "none"} | self.overrides
        if node in self.topology.relays:
            config["Listen"] = [f"tcp://0.0.0.0:{PORT}"]
        else:
            hosts = [self.topology.link_ip(relay, node) for relay in self.topology.relays]
            config["Peers"] = [f"tcp://{host}:{PORT}" for host in hosts]
        return self.net.write(f"{node}.json", json.dumps(config))

    def address(self, node: str) -> str:
        return self.addresses[node]

    def start(self, node: str) -> None:
        self.launch(node, "yggdrasil", "-useconffile", self.configs[node])
        if node in self.topology.relays:
            self.net.await_port(node, PORT)


class Yggdrasil1280(Yggdrasil):
    overrides: ClassVar[Result] = {"IfMTU": 1280}


class Nebula(IpPeer):
    """The middle node is lighthouse and relay; the ends have no direct route."""

    topologies = (CHAIN,)

    def prepare(self) -> None:
        crt, key = self.net.dir / "ca.crt", self.net.dir / "ca.key"
        run("nebula-cert", "ca", "-name", "bench", "-out-crt", crt, "-out-key", key)
        for node in self.topology.nodes:
            pki = self._pki(node)
            subject = ("-name", node, "-ip", f"{self.address(node)}/24")
            files = ("-ca-crt", crt, "-ca-key", key, "-out-crt", pki["cert"], "-out-key", pki["key"])
            run("nebula-cert", "sign", *subject, *files)

    def _pki(self, node: str) -> dict[str, str]:
        names = {"ca": "ca.crt", "cert": f"{node}.crt", "key": f"{node}.key"}
        return {role: str(self.net.dir / name) for role, name in names.items()}

    def _role(self, node: str) -> Result:
        relay = self.topology.relays[0]
        if node == relay:
            return {"lighthouse": {"am_lighthouse": True}, "relay": {"am_relay": True}}
        return {
            "static_host_map": {self.address(relay): [f"{self.topology.link_ip(relay, node)}:{PORT}"]},
            "lighthouse": {"hosts": [self.address(relay)]},
            "relay": {"relays": [self.address(relay)]},
        }

    def start(self, node: str) -> None:
        allow = [{"port": "any", "proto": "any", "host": "any"}]
        config = self._role(node) | {
            "pki": self._pki(node),
            "listen": {"host": "0.0.0.0", "port": PORT},
            "firewall": {"inbound": allow, "outbound": allow},
        }
        self.launch(node, "nebula", "-config", self.net.write(f"{node}.yml", json.dumps(config)))
        self.net.await_port(node, PORT)


class WireguardGo(IpPeer):
    """Hub and spokes: the middle node decrypts, routes in the kernel and encrypts again."""

    topologies = (CHAIN,)

    def prepare(self) -> None:
        self.keys = {node: run("wg", "genkey").strip() for node in self.topology.nodes}

    def _peer_section(self, node: str, other: str) -> str:
        allowed = "10.98.0.0/24" if other in self.topology.relays else self.address(other)
        return (
            f"[Peer]\nPublicKey={run('wg', 'pubkey', stdin=self.keys[other]).strip()}\n"
            f"AllowedIPs={allowed}\nEndpoint={self.topology.link_ip(other, node)}:{PORT}\n"
        )

    def start(self, node: str) -> None:
        device = self.net.namespace(node)  # control sockets of all namespaces share one folder
        config = f"[Interface]\nPrivateKey={self.keys[node]}\nListenPort={PORT}\n"
        config += "".join(self._peer_section(node, other) for other in self.topology.neighbours(node))
        self.launch(node, "wireguard-go", "-f", device)
        require("wireguard-go", Path(f"/var/run/wireguard/{device}.sock").exists)
        self.net.run(node, "wg", "setconf", device, self.net.write(f"{node}.conf", config))
        self.net.ip(node, f"addr add {self.address(node)}/24 dev {device}")
        self.net.ip(node, f"link set {device} up")
