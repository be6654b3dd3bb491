"""A node beside a lone broker, and a cluster measured as the paper on Vitis measures its overlay."""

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
from scenarios import RATIO, Scenario, cpu, expect, in_turns
from servers import Report, Server, Site, Workshop, nats

NODES = 32
PAIRS = 20
SHORT = "--warm-up 0.3s --duration 1"
PERCENT = "{:.2f}%"


def alternating(ours: Callable[[], float], lone: Callable[[], float]) -> tuple[float, float]:
    """The means of many short runs, since a shared machine's speed drifts by more than these two differ."""
    pairs = [(ours(), lone()) for _ in range(PAIRS)]
    return mean(one for one, _ in pairs), mean(other for _, other in pairs)


def cpu_each(server: Server, workload: str) -> float:
    return cpu([server.bench(f"{workload} {SHORT}")])


def publishes(*servers: Server) -> float:
    """The rate of 128 sessions of one tenant, spread over the servers."""
    line = f"publish --sessions {128 // len(servers)} {SHORT}"
    with ThreadPoolExecutor(len(servers)) as pool:
        reports = pool.map(lambda server: server.bench(line, below=f"load/{server.port}"), servers)
        return float(sum(report["per_second"] for report in reports))


def node(workshop: Workshop) -> Iterator[Figure]:
    site, other = Site(workshop, "node"), Site(workshop, "node-lone")
    with nats(workshop) as url, site.serve("--nats", url) as first, other.serve() as broker:
        for work, workload in [("read", "read"), ("notification", "notify"), ("handshake", "handshake")]:
            ours, lone = alternating(partial(cpu_each, first, workload), partial(cpu_each, broker, workload))
            cells = (f"One node, {work}: CPU each", f"{ours:,.1f} µs", f"without NATS {lone:,.1f} µs")
            yield Figure(*cells, ours / lone, RATIO, 1.1)

        def by_rate(work: str, limit: float | None, *nodes: Server) -> Figure:
            ours, lone = alternating(lambda: publishes(*nodes), lambda: publishes(broker))
            expect("the node has NATS", site.load()["nats"])
            cells = (f"{work}, publish: rate", f"{ours:,.0f}/s", f"one without NATS {lone:,.0f}/s")
            return Figure(*cells, ours / lone, RATIO, limit, at_most=False)

        yield by_rate("One node", 0.9, first)
        with site.serve("--nats", url) as second:
            yield by_rate("Two nodes on the same two cores", None, first, second)


def node_memory(workshop: Workshop) -> Iterator[Figure]:
    site = Site(workshop, "node-memory")

    def idle(*flags: str) -> Report:
        with site.serve(*flags) as server:
            server.bench("handshake --warm-up 0 --duration 200ms")
            report = server.bench("idle --sessions 20000 --existing --keep --no-connection-id --duration 2")
            site.end_sessions()
            return report

    with site.serve() as server:
        server.bench("publish --sessions 1000 --topics 20000 --keep --duration 1")
    with nats(workshop) as url:
        rows = in_turns(partial(idle, "--nats", url), idle)
    ours, lone = (median(each["server"]["memory_bytes_each"] for each in row) for row in rows)
    work = "One node, idle session at 20,000: RSS each"
    yield Figure(work, f"{ours:,.0f} bytes", f"without NATS {lone:,.0f} bytes", ours / lone, RATIO, 1.1)


def overlay(workshop: Workshop) -> Iterator[Figure]:
    """The runs and their scores are those of bench/overlay."""
    command = ["cargo", "test", "--quiet", "--locked", "--features", "outside-clients", "--bench", "overlay"]
    printed = subprocess.check_output(
        [*command, "--", str(workshop.binary), str(NODES)],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"TMPDIR": str(workshop.directory)},
    )
    runs = [json.loads(line) for line in printed.splitlines()]
    expect("no value goes backwards", not any(run["score"]["backwards"] for run in runs))

    def scores(state: str, pattern: str | None = None) -> list[Report]:
        return [run["score"] for run in runs if run["state"] == state and pattern in (None, run["pattern"])]

    for pattern in dict.fromkeys(run["pattern"] for run in runs):
        yield from calm(f"{NODES} nodes, {pattern}, calm", scores("calm", pattern))
        yield from churned(f"{NODES} nodes, {pattern}, churn", *scores("churn", pattern))
    [score] = scores("without NATS")
    expect("all end on the newest value without NATS", score["stale"] == 0 < score["repaired"])
    cells = (f"{NODES} nodes, NATS killed: longest wait for a value", f"{score['owed']:,} owed", "")
    yield Figure(*cells, score["longest_ms"], "{:,.0f} ms", 5000)


def calm(work: str, scores: list[Report]) -> Iterator[Figure]:
    def total(key: str) -> int:
        return sum(score[key] for score in scores)

    def overhead(score: Report) -> float:
        """By the nodes' own count, or by NATS's count against the subscriptions, whichever is worse."""
        return float(100 * max(score["unused"] / score["received"], 1 - score["needed"] / score["delivered"]))

    # The servers also send each other a few messages of their own.
    expect("no message takes a detour", total("routed") <= 1.05 * total("needed_routed"))
    cells = (f"{work}: hit ratio", f"{total('hits'):,} notifications", f"{total('owed'):,} owed")
    yield Figure(*cells, 100 * total("hits") / total("owed"), PERCENT, 100, at_most=False)
    cells = (f"{work}: overhead", f"{total('delivered'):,} messages", f"{total('needed'):,} needed")
    yield Figure(*cells, max(map(overhead, scores)), PERCENT, 1)
    delay = f"median delay {median(score['median_ms'] for score in scores):.1f} ms"
    yield Figure(f"{work}: mean hops", delay, "", total("hops") / total("hits"), RATIO, None)


def churned(work: str, score: Report) -> Iterator[Figure]:
    ratio = f"hit ratio {100 * score['hits'] / score['owed']:.2f}%, {score['hops'] / score['hits']:.2f} hops"
    cells = (f"{work}: not on the newest value", ratio, f"{score['subscriptions']:,} subscriptions")
    yield Figure(*cells, score["stale"], "{:.0f}", 0)
    cells = (f"{work}: overhead", f"{score['received']:,} messages", f"{score['unused']:,} unused")
    yield Figure(*cells, 100 * score["unused"] / score["received"], PERCENT, 1)


ALL: dict[str, Scenario] = {each.__name__: each for each in (node, node_memory, overlay)}
