"""The measurements. Each takes a router that has not been started, and the command's options."""

import argparse
import os
import random
import statistics
import time
from itertools import pairwise

from .meshgate import Meshgate
from .network import Net
from .peer import PING_INTERVAL, Peer, read_replies
from .process import require, wait_for
from .results import Result

START_TIMEOUT = 90.0


def throughput(peer: Peer, args: argparse.Namespace) -> Result:
    cold_start(peer)
    result: Result = {"rtt_ms": median_rtt(peer), "rss_idle_mib": peer.memory()}
    return result | peer.load(args.seconds) | {"rss_loaded_mib": peer.memory()}


def failover(peer: Peer, args: argparse.Namespace) -> Result:
    result: Result = {"hold_off_s": args.hold_off, "cold_start_s": cold_start(peer, args.hold_off)}
    result["cold_start_cpu_s"] = peer.daemon_cpu()
    time.sleep(args.settle)
    result["idle"] = idle_traffic(peer, args.idle)
    result["rss_idle_mib"] = peer.memory()
    return result | {"outage": outage(peer, args.give_up)}


def steadiness(peer: Meshgate, args: argparse.Namespace) -> Result:
    """Counts the neighbours that are given up while they are alive, which should be none."""
    net, log = peer.net, peer.net.dir / "steady.ping"
    if args.stress == "delay":
        peer.one_way_delay = 0.3
    cold_start(peer)
    require("every link", peer.has_all_neighbours, START_TIMEOUT)
    if args.stress == "loss":
        for relay in net.topology.relays:
            net.drop(relay, percent=10)
    switches, count = peer.route_switches(), int(args.seconds / PING_INTERVAL)
    peer.ping(count, log)
    result: Result = {}
    if args.stress == "saturation":
        for _ in os.sched_getaffinity(0):
            net.spawn(net.topology.source, net.dir / "spin.log", "sh", "-c", "while :; do :; done")
        result = peer.load(args.seconds, "--bidir")
    else:
        time.sleep(args.seconds)
    replies = read_replies(log)
    return result | {
        "stress": args.stress,
        "neighbours_lost": peer.neighbours_lost(),
        "route_switches": peer.route_switches() - switches,
        "replies": len(replies),
        "rtt_ms": statistics.median(reply.rtt_ms for reply in replies),
    }


def cold_start(peer: Peer, hold_off: float = 0) -> float:
    """Seconds from launching the first daemon to the sink's first answer."""
    peer.prepare()
    began = time.monotonic()
    for node in *peer.topology.relays, *reversed(peer.topology.ends):
        peer.start(node)
    time.sleep(hold_off)
    require("the sink to answer", peer.reachable, START_TIMEOUT)
    return round(time.monotonic() - began, 2)


def median_rtt(peer: Peer, count: int = 100) -> float:
    log = peer.net.dir / "rtt.ping"
    peer.ping(count, log)
    wait_for(lambda: len(read_replies(log)) >= count, count * PING_INTERVAL + 2, step=0.5)
    return round(statistics.median(reply.rtt_ms for reply in read_replies(log)), 3)


def idle_traffic(peer: Peer, seconds: float) -> Result:
    """Mean traffic per link, both directions summed, Ethernet headers included."""
    net = peer.net

    def totals() -> dict[str, int]:
        ways = [way for link in net.topology.links for way in (link, link[::-1])]
        return {unit: sum(net.sent(*way, unit) for way in ways) for unit in ("bytes", "packets")}

    with peer.metered() as result:
        began, before = time.monotonic(), totals()
        time.sleep(seconds)
        link_seconds = (time.monotonic() - began) * len(net.topology.links)
        for unit, now in totals().items():
            result[f"{unit}_per_s"] = round((now - before[unit]) / link_seconds, 2)
    return result


def relays_in_use(net: Net) -> list[str]:
    """The relay that the source, and then the sink, sends most through."""

    def counters() -> dict[tuple[str, str], int]:
        return {link: net.sent(*link) for link in net.topology.links}

    before = counters()
    time.sleep(1)
    grown = {link: now - before[link] for link, now in counters().items()}
    return [max(net.topology.relays, key=lambda relay: grown[end, relay]) for end in net.topology.ends]


def outage(peer: Peer, give_up: float) -> Result:
    """Black-hole the relay that carries the pings; `gap_s` is None if they never resume."""
    log = peer.net.dir / "outage.ping"
    peer.ping(int((give_up + 15) / PING_INTERVAL), log)
    time.sleep(1 + random.uniform(0, 4))  # out of step with the router's timers
    out, back = relays_in_use(peer.net)
    require("replies before the cut", lambda: read_replies(log), 1)
    with peer.metered() as result:
        peer.net.drop(out)
        cut = time.time()
        resumed = wait_for(lambda: read_replies(log)[-1].at > cut + 0.5, give_up, step=0.25)
    time.sleep(1)
    gaps = [new.at - old.at for old, new in pairwise(read_replies(log)) if new.at > cut - 0.5]
    return result | {"gap_s": round(max(gaps), 2) if resumed else None, "symmetric": out == back}
