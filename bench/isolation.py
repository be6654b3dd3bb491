"""The scenarios with a distant database: a quiet tenant beside heavy ones, and what the distance costs.

In these scenarios a failed operation is a figure, and does not end the benchmark.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import neighbours
from distant import Installation, actuator, eventually, installation, registration
from figures import Figure
from neighbours import Work, problems
from scenarios import RATIO
from servers import DEVICES, Report, Testbed

RTTS = (0, 5, 20)
# The quiet tenant's load. Each probe has enough sessions that none is still waiting for a response when its
# next request is due.
PROBES = {
    "reads": "read /ps/load/r --existing --sessions 8 --rate 200",
    "publishes": "publish /ps/load/p --existing --sessions 24 --rate 100",
    "handshakes": "handshake /ps --sessions 8 --rate 25",
}
# Beside a neighbour, a p99 may be this many times the p99 without one, or this many milliseconds more.
FACTOR, MARGIN_MS = 3, 50
# Round trips are counted at this RTT, which is far more than the time that a request takes otherwise.
COUNTING_RTT = 50
COUNTED_REQUESTS = 5
PLAIN_LINK = '</temp>;rt="temperature"'
COUNT = "{:.0f}"


@dataclass
class Measurement:
    """What the quiet tenant has seen during one piece of a neighbour's work."""

    # The p99 latency of each probe, by its name. It is infinite if no operation has succeeded.
    p99_ms: dict[str, float]
    errors: int
    # How long the neighbour's work took, and what has gone wrong with it.
    seconds: float
    problems: list[str]

    def describe(self) -> str:
        return ", ".join(f"{p99:,.1f}" for p99 in self.p99_ms.values()) + " ms"

    def share_of_allowed(self, calm: Measurement) -> float:
        """Returns the highest ratio of a p99 to the most that it may be."""
        shares = []
        for name, p99 in self.p99_ms.items():
            allowed = max(FACTOR * calm.p99_ms[name], calm.p99_ms[name] + MARGIN_MS)
            shares.append(p99 / allowed if math.isfinite(allowed) else math.inf)
        return max(shares)


def latency_ms(report: Report, percentile: str) -> float:
    return float(report["latency_us"][percentile]) / 1000 if report["latency_us"] else math.inf


def explain(subject: str, causes: Sequence[str]) -> None:
    """Prints the causes of failed operations to stderr, apart from the table of figures."""
    for cause in sorted(set(causes)):
        print(f"{subject}: {cause}", file=sys.stderr)


def measure(setup: Installation, quiet: Path, rtt: int, work: Work) -> Measurement:
    """Runs the probes from before `work` until after it, and for at least the length of a run."""
    # Work that is left over from the previous neighbour must not count against this one.
    eventually(lambda: not setup.publish("load/ready", "x", quiet)["errors"])
    with setup.proxy.rtt(rtt):
        flags = "--warm-up 0.2s --duration 10m --timeout 10s"
        lines = [f"{line} {flags}" for line in PROBES.values()]
        probes = [setup.start(line, quiet, is_heavy=False, url=setup.quiet_url) for line in lines]
        try:
            for probe in probes:
                probe.wait_until_measuring()
            began = time.monotonic()
            found = work()
            seconds = time.monotonic() - began
            # An operation counts only once it has ended, so those that are held up get time for that.
            time.sleep(max(setup.testbed.seconds - seconds, 0.3))
        finally:
            for probe in probes:
                probe.interrupt()
        reports = dict(zip(PROBES, (probe.report() for probe in probes), strict=True))
    explain(f"the quiet tenant at {rtt} ms", problems(*reports.values()))
    p99_ms = {name: latency_ms(report, "p99") for name, report in reports.items()}
    return Measurement(p99_ms, sum(report["errors"] for report in reports.values()), seconds, found)


def isolation(testbed: Testbed, names: Sequence[str] = (), rtts: Sequence[int] = RTTS) -> Iterator[Figure]:
    """Measures a quiet tenant alone, and then beside the neighbours `names` or all of them, at each RTT."""
    at_rtts = f"at {', '.join(map(str, rtts))} ms RTT"
    with installation(testbed, "isolation") as setup:
        quiet = setup.add_tenant("quiet")
        for path, topics in [("r", 8), ("p", 24)]:
            setup.server.bench(
                f"read --sessions {topics} --keep --warm-up 0 --duration 0.2s", quiet, f"load/{path}"
            )
        calm = {rtt: measure(setup, quiet, rtt, list) for rtt in rtts}
        yield Figure(f"Calm {at_rtts}: errors", "", "", sum(run.errors for run in calm.values()), COUNT, 0)

        for name in names or neighbours.ALL:
            runs = []
            for rtt in rtts:
                with neighbours.ALL[name](setup) as work:
                    run = measure(setup, quiet, rtt, work)
                runs.append(run)
                explain(f"{name} at {rtt} ms", run.problems)
                work_cell = f"Beside `{name}` at {rtt} ms RTT: p99 of reads, publishes, handshakes"
                share = run.share_of_allowed(calm[rtt])
                yield Figure(work_cell, run.describe(), f"calm {calm[rtt].describe()}", share, RATIO, 1)

            errors = [run.errors for run in runs]
            each = ", ".join(map(str, errors))
            yield Figure(f"Beside `{name}` {at_rtts}: errors", each, "", sum(errors), COUNT, 0)
            times = ", ".join(f"{run.seconds:.1f}" for run in runs) + " s"
            failed = sum(bool(run.problems) for run in runs)
            yield Figure(f"`{name}` itself {at_rtts}: runs that failed", times, "", failed, COUNT, 0)


def round_trips(setup: Installation, work: str, line: str, limit: int, first_device: int) -> Figure:
    """Counts the round trips that the request of `line` waits for, by how long it takes at a high RTT.

    Each request comes from a device of its own, and after the one before it. Other devices have first sent
    the same request, so that the broker has prepared its statements.
    """
    numbers = range(first_device, first_device + 2 * COUNTED_REQUESTS)
    devices = [setup.testbed.fleet / f"device-{number:04}" for number in numbers]
    line += f" --sessions {COUNTED_REQUESTS}"
    setup.start(f"{line} --count 20", *devices[COUNTED_REQUESTS:], is_heavy=False).report()
    with setup.proxy.rtt(COUNTING_RTT):
        report = setup.start(
            f"{line} --count 1 --rate 3", *devices[:COUNTED_REQUESTS], is_heavy=False
        ).report()
    explain(work, problems(report))
    median = latency_ms(report, "p50")
    count = math.inf if report["errors"] else median // COUNTING_RTT
    return Figure(
        f"{work}: database round trips", f"{median:.0f} ms", f"RTT {COUNTING_RTT} ms", count, COUNT, limit
    )


def distance(testbed: Testbed) -> Iterator[Figure]:
    """Counts the round trips of publishes and registrations, and times a fleet that registers together."""
    with installation(testbed, "distance") as setup:
        setup.site.run("stream", "add", "load", "log", "load/logged")
        for topic in ("existing", "logged", "valve"):
            setup.publish(f"load/{topic}", "x")
        put = "--method put --payload x"
        # The registrations bind the topic that then takes the commands.
        requests = [
            ("A publish to an existing topic", f"request /ps/load/existing {put}", 3),
            ("A publish to a new topic", f"request /ps/load/{{device}} {put}", 3),
            ("A publish into a stream", f"request /ps/load/logged {put}", 3),
            ("A registration", registration(PLAIN_LINK), 5),
            ("A registration with an actuator", registration(actuator("load/valve")), 5),
            ("A publish that is a command", f"request /ps/load/valve {put}", 3),
        ]
        for index, (work, line, limit) in enumerate(requests):
            yield round_trips(setup, work, line, limit, index * 2 * COUNTED_REQUESTS)

        with setup.proxy.rtt(10):
            line = f"{registration(actuator('load/fleet-valve'))} --sessions {DEVICES} --count 1"
            report = setup.start(line, is_heavy=False).report()
        work = f"{DEVICES:,} devices register an actuator together at 10 ms RTT"
        explain(work, problems(report))
        done = f"{report['operations']:,} done"
        seconds = math.inf if report["errors"] else report["seconds"]
        yield Figure(f"{work}: time", done, "", seconds, "{:.2f} s", 5)
        yield Figure(f"{work}: errors such as 5.03", "", "", report["errors"], COUNT, 0)
