#!/usr/bin/env python3
"""Measure meshgate in large meshes. Needs meshgate on PATH, and no root.

    daemons    real daemons on loopback: the time until all pairs are routed
    simulated  QUIC nodes in the simulator: control bytes at the start and for one failure
    radio-day  the time that the simulator takes for a day of 100 radios

The first two use a random mesh in which every node has four neighbours.
Prints one JSON line per run, then the medians.
"""

import argparse
import json
import random
import statistics
import subprocess
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from harness import process
from harness.meshgate import configure, status, write_key
from harness.peer import PORT
from harness.results import Result, medians, show

# In simulated seconds. The end leaves time for the victim's beacons to be missed.
STARTED, FAILURE, END = 10, 15, 120


def random_mesh(nodes: int, seed: int) -> list[tuple[int, int]]:
    """Two rings through all the nodes, which share no link."""
    rng, order = random.Random(seed), list(range(nodes))
    while True:
        rings = order, rng.sample(order, nodes)
        links = [(ring[place - 1], ring[place]) for ring in rings for place in order]
        if len(set(map(frozenset, links))) == len(links):
            return links


def daemons(folder: Path, nodes: int, seed: int) -> Result:
    def endpoint(node: int) -> str:
        return f"127.77.{node // 250}.{node % 250 + 1}:{PORT}"

    def has_all_routes(command: tuple[object, ...]) -> bool:
        answer = status(command)
        return bool(answer and answer["routes"]["mesh"] == nodes - 1)

    write_key(folder)
    links, commands = random_mesh(nodes, seed), []
    for node in range(nodes):
        peers = json.dumps([endpoint(callee) for caller, callee in links if caller == node])
        commands.append(configure(folder, f"n{node}", f'listen = "{endpoint(node)}"\npeers = {peers}\n'))
    with ExitStack() as cleanup:
        began, pids = time.monotonic(), []
        for command in commands:
            daemon = subprocess.Popen([*map(str, command), "run"], stderr=subprocess.DEVNULL, text=True)
            cleanup.callback(process.stop, daemon)
            pids.append(daemon.pid)
        launched = time.monotonic()
        for command in commands:
            process.require("all routes", partial(has_all_routes, command), 60)
        return {
            "launched_s": round(launched - began, 2),
            "routed_s": round(time.monotonic() - began, 2),
            "cpu_s": round(sum(map(process.process_cpu, pids)), 2),
            "rss_mib": statistics.median(map(process.rss_mib, pids)),
        }


def simulate(scenario: Path, *options: object) -> Any:
    return json.loads(process.run("meshgate", "sim", scenario, "--json", *options, timeout=1800))


def simulated(folder: Path, nodes: int, seed: int) -> Result:
    """A failure's cost is the difference between two runs that are otherwise the same."""

    def control_bytes(report: Any) -> float:
        return statistics.fmean(node["control_bytes"] for node in report["nodes"][1:])

    def has_routes(report: Any, count: int) -> bool:
        return all(len(node["next_hops"]) == count for node in report["nodes"] if node["running"])

    mesh = f"seed = {seed}\nnodes = {json.dumps([f'n{node}' for node in range(nodes)])}\n"
    for a, b in random_mesh(nodes, seed):
        mesh += f'[[link]]\nbetween = ["n{a}", "n{b}"]\ntransport = "quic"\n'
    calm, failing = folder / "calm.toml", folder / "failing.toml"
    calm.write_text(mesh)
    failing.write_text(f'{mesh}[[event]]\nat = "{FAILURE}s"\ndo = "kill n0"\n')
    start, idle, failure = (
        simulate(scenario, "--for", f"{seconds}s")
        for scenario, seconds in ((calm, STARTED), (calm, END), (failing, END))
    )
    return {
        "settled_s": start["settled_s"],
        "converged": has_routes(start, nodes - 1),
        "converged_after_failure": has_routes(failure, nodes - 2),
        "start_bytes_per_node": round(control_bytes(start)),
        "idle_bytes_per_node_s": round((control_bytes(idle) - control_bytes(start)) / (END - STARTED), 1),
        "failure_bytes_per_node": round(control_bytes(failure) - control_bytes(idle)),
    }


def radio_day(seed: int) -> Result:
    began = time.monotonic()
    total = simulate(Path(__file__).parents[1] / "scenarios/grid-100.toml", "--seed", seed)["total"]
    return {
        "wall_s": round(time.monotonic() - began, 1),
        "sent": total["sent"],
        "delivered": total["delivered"],
    }


def run_once(test: str, nodes: int, seed: int) -> Result:
    if test == "radio-day":
        return radio_day(seed)
    with TemporaryDirectory(prefix="scale") as folder:
        return {"nodes": nodes} | (daemons if test == "daemons" else simulated)(Path(folder), nodes, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("test", choices=["daemons", "simulated", "radio-day"])
    parser.add_argument("--nodes", type=int, default=100, help="from 5 to 2000")
    parser.add_argument("--runs", type=int, default=3, help="each has its number as its seed")
    args = parser.parse_args()
    if not 5 <= args.nodes <= 2000:
        parser.error("--nodes must be from 5 to 2000")
    process.clean_up_on_signals()
    seeds = range(1, args.runs + 1)
    runs = [show({"test": args.test, "run": seed} | run_once(args.test, args.nodes, seed)) for seed in seeds]
    show({"test": args.test} | medians(runs) | {"run": "median"})


if __name__ == "__main__":
    main()
