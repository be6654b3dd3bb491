"""The scenarios for a cluster: one node compared with a broker without NATS, and 32 nodes together."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean, median

from figures import Figure
from scenarios import RATIO, Scenario, expect, interleaved, median_cpu
from servers import Report, Server, Site, Testbed, nats

NODES = 32
PAIRS = 20
SHORT = "--warm-up 0.3s --duration 1"
PERCENT = "{:.2f}%"


def alternating(ours: Callable[[], float], lone: Callable[[], float]) -> tuple[float, float]:
    """Returns the mean of each function over many short, interleaved runs.

    Short runs are needed because a shared machine's speed drifts by more than the two results differ.
    """
    pairs = [(ours(), lone()) for _ in range(PAIRS)]
    return mean(one for one, _ in pairs), mean(other for _, other in pairs)


def cpu_per_operation(server: Server, workload: str) -> float:
    return median_cpu([server.bench(f"{workload} {SHORT}")])


def publish_rate(*servers: Server) -> float:
    """Returns the publishes per second of 128 sessions of one tenant, spread over the servers."""
    line = f"publish --sessions {128 // len(servers)} {SHORT}"
    with ThreadPoolExecutor(len(servers)) as pool:
        reports = pool.map(lambda server: server.bench(line, below=f"load/{server.port}"), servers)
        return float(sum(report["per_second"] for report in reports))


def node(testbed: Testbed) -> Iterator[Figure]:
    """Measures what being a node of a cluster costs in CPU time and in the rate of publishes."""
    site, other = Site(testbed, "node"), Site(testbed, "node-lone")
    with nats(testbed) as url, site.serve("--nats", url) as first, other.serve() as broker:
        for work, workload in [("read", "read"), ("notification", "notify"), ("handshake", "handshake")]:
            ours, lone = alternating(
                partial(cpu_per_operation, first, workload), partial(cpu_per_operation, broker, workload)
            )
            cells = (f"One node, {work}: CPU each", f"{ours:,.1f} µs", f"without NATS {lone:,.1f} µs")
            yield Figure(*cells, ours / lone, RATIO, 1.1)

        def by_rate(work: str, limit: float | None, *nodes: Server) -> Figure:
            ours, lone = alternating(lambda: publish_rate(*nodes), lambda: publish_rate(broker))
            expect("the node has NATS", site.broker_status()["nats"])
            cells = (f"{work}, publish: rate", f"{ours:,.0f}/s", f"one without NATS {lone:,.0f}/s")
            return Figure(*cells, ours / lone, RATIO, limit, at_most=False)

        yield by_rate("One node", 0.9, first)
        with site.serve("--nats", url) as second:
            yield by_rate("Two nodes on the same two cores", None, first, second)


def node_memory(testbed: Testbed) -> Iterator[Figure]:
    """Measures what being a node of a cluster adds to the memory of an idle session."""
    site = Site(testbed, "node-memory")

    def idle(*flags: str) -> Report:
        with site.serve(*flags) as server:
            server.bench("handshake --warm-up 0 --duration 200ms")
            report = server.bench("idle --sessions 20000 --existing --keep --no-connection-id --duration 2")
            site.end_sessions()
            return report

    with site.serve() as server:
        server.bench("publish --sessions 1000 --topics 20000 --keep --duration 1")
    with nats(testbed) as url:
        rows = interleaved(partial(idle, "--nats", url), idle)
    ours, lone = (median(report["server"]["memory_bytes_each"] for report in row) for row in rows)
    work = "One node, idle session at 20,000: RSS each"
    yield Figure(work, f"{ours:,.0f} bytes", f"without NATS {lone:,.0f} bytes", ours / lone, RATIO, 1.1)


def overlay(testbed: Testbed) -> Iterator[Figure]:
    """Runs bench/overlay, and turns its scores into figures. bench/overlay/score.rs explains their fields."""
    command = ["cargo", "test", "--quiet", "--locked", "--features", "outside-clients", "--bench", "overlay"]
    printed = subprocess.check_output(
        [*command, "--", str(testbed.binary), str(NODES)],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"TMPDIR": str(testbed.directory)},
    )
    runs = [json.loads(line) for line in printed.splitlines()]
    expect("no value goes backwards", not any(run["score"]["backwards"] for run in runs))

    def scores(state: str, pattern: str | None = None) -> list[Report]:
        return [run["score"] for run in runs if run["state"] == state and pattern in (None, run["pattern"])]

    for pattern in dict.fromkeys(run["pattern"] for run in runs):
        yield from calm_figures(f"{NODES} nodes, {pattern}, calm", scores("calm", pattern))
        yield from churn_figures(f"{NODES} nodes, {pattern}, churn", *scores("churn", pattern))
    [score] = scores("without NATS")
    expect("all end on the newest value without NATS", score["stale"] == 0 < score["repaired"])
    cells = (f"{NODES} nodes, NATS killed: longest wait for a value", f"{score['owed']:,} owed", "")
    yield Figure(*cells, score["longest_ms"], "{:,.0f} ms", 5000)


def calm_figures(work: str, scores: list[Report]) -> Iterator[Figure]:
    """Yields the figures of the runs in which no node fails."""

    def total(key: str) -> int:
        return sum(score[key] for score in scores)

    def overhead(score: Report) -> float:
        """Returns the percentage of needless messages, by the nodes' count or by NATS's, whichever is
        worse.
        """
        return float(100 * max(score["unused"] / score["received"], 1 - score["needed"] / score["delivered"]))

    # The servers also send each other a few messages of their own.
    expect("no message takes a detour", total("routed") <= 1.05 * total("needed_routed"))
    cells = (f"{work}: hit ratio", f"{total('hits'):,} notifications", f"{total('owed'):,} owed")
    yield Figure(*cells, 100 * total("hits") / total("owed"), PERCENT, 100, at_most=False)
    cells = (f"{work}: overhead", f"{total('delivered'):,} messages", f"{total('needed'):,} needed")
    yield Figure(*cells, max(map(overhead, scores)), PERCENT, 1)
    delay = f"median delay {median(score['median_ms'] for score in scores):.1f} ms"
    yield Figure(f"{work}: mean hops", delay, "", total("hops") / total("hits"), RATIO, None)


def churn_figures(work: str, score: Report) -> Iterator[Figure]:
    """Yields the figures of a run in which nodes are killed and replaced."""
    ratio = f"hit ratio {100 * score['hits'] / score['owed']:.2f}%, {score['hops'] / score['hits']:.2f} hops"
    cells = (f"{work}: not on the newest value", ratio, f"{score['subscriptions']:,} subscriptions")
    yield Figure(*cells, score["stale"], "{:.0f}", 0)
    cells = (f"{work}: overhead", f"{score['received']:,} messages", f"{score['unused']:,} unused")
    yield Figure(*cells, 100 * score["unused"] / score["received"], PERCENT, 1)


ALL: dict[str, Scenario] = {scenario.__name__: scenario for scenario in (node, node_memory, overlay)}
