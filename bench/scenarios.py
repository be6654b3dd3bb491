"""The scenarios for a single broker.

A scenario is a function that takes the testbed and yields figures. Its name in `ALL` selects it on the
command line of run.py. Runs that are compared are interleaved, so that a drift in the machine's speed
affects both alike.
"""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from consumers import catch_up, fetch_time, fill
from figures import Comparison, Figure
from servers import IDLE, POLICY, Report, Server, Site, Testbed, libcoap, running

# A figure is the median of this many runs.
RUNS = 3
RATIO = "{:.2f}"
Scenario = Callable[[Testbed], Iterator[Figure]]


def interleaved(*runs: Callable[[], Report]) -> list[list[Report]]:
    """Calls the functions in turn, `RUNS` times over. Returns one list of reports for each function."""
    rounds = [[run() for run in runs] for _ in range(RUNS)]
    return [list(column) for column in zip(*rounds, strict=True)]


def expect(what: str, holds: bool) -> None:
    """Ends the benchmark unless `holds` is true. `what` names a condition that a figure relies on."""
    if not holds:
        raise SystemExit(f"the figure would be false, since this does not hold: {what}")


def median_cpu(reports: list[Report]) -> float:
    """Returns the server's microseconds of CPU time per operation."""
    return float(median(report["server"]["cpu_us_each"] for report in reports))


def median_rate(reports: list[Report]) -> float:
    """Returns the operations per second."""
    return float(median(report["per_second"] for report in reports))


def median_latency_ms(reports: list[Report], percentile: str) -> float:
    """Returns a percentile of the latency, such as `p99`."""
    return float(median(report["latency_us"][percentile] for report in reports)) / 1000


def ratios(testbed: Testbed) -> Iterator[Figure]:
    """Compares reads, publishes, notifications and handshakes with libcoap's server."""
    site = Site(testbed, "ratios")

    def both(line: str) -> list[list[Report]]:
        def theirs() -> Report:
            with libcoap(testbed) as server:
                return server.bench(line)

        def ours() -> Report:
            with site.serve() as server:
                return server.bench(line)

        reports = interleaved(ours, theirs)
        expect("all is confirmable", not any(report["non_confirmable"] for row in reports for report in row))
        return reports

    def by_cpu(work: str, line: str, limit: float) -> Figure:
        ours, theirs = map(median_cpu, both(line))
        cells = (f"{work}: CPU each", f"{ours:,.1f} µs", f"libcoap {theirs:,.1f} µs")
        bar = Comparison(f"{work}: µs of CPU, less is better", ours, theirs)
        return Figure(*cells, ours / theirs, RATIO, limit, bar=bar)

    yield by_cpu("Read, 64 sessions", "read", 0.75)
    reports = both("publish")
    # A session that waits to retransmit would lower the rate. CPU time per operation is not affected.
    expect(
        "no publish is sent twice", not any(report["retransmissions"] for row in reports for report in row)
    )
    ours, theirs = map(median_rate, reports)
    cells = (
        "Durable CON publish, 128 sessions: rate",
        f"{ours:,.0f}/s",
        f"libcoap, storing nothing, {theirs:,.0f}/s",
    )
    bar = Comparison("Publishes a second, more is better; only coapost stores them", ours, theirs)
    yield Figure(*cells, ours / theirs, RATIO, 0.5, at_most=False, bar=bar)
    yield by_cpu("CON notification to 100 observers", "notify", 0.75)
    yield by_cpu("Full handshake", "handshake", 0.6)


def observers(testbed: Testbed) -> Iterator[Figure]:
    """Notifies 1,000 observers, whose acknowledgements must not overflow the socket's buffer."""
    # This is the largest buffer that the broker gets if net.core.rmem_max has Linux's default.
    with Site(testbed, "observers").serve("--socket-buffer", "212992") as server:
        [reports] = interleaved(lambda: server.bench("notify --sessions 1000"))
    count, drops = (sum(report[key] for report in reports) for key in ("operations", "socket_drops"))
    slowest = max(report["latency_us"]["max"] for report in reports) / 1000
    work = "1,000 observers, default socket buffers"
    yield Figure(f"{work}: socket drops", f"{count:,} notifications", "", drops, "{:.0f}", 0)
    typical = f"median notification {median_latency_ms(reports, 'p50'):.0f} ms"
    yield Figure(f"{work}: slowest round", typical, "a retransmission, 2,000 ms", slowest, "{:,.0f} ms", 1000)


def read_cost_ratio(work: str, plain: Server, loaded: Callable[[], Report]) -> Figure:
    """Compares the CPU time of the reads that `loaded` runs with that of reads from the `plain` broker."""
    ours, calm = map(median_cpu, interleaved(loaded, lambda: plain.bench("read")))
    return Figure(
        f"Read with {work}: CPU each", f"{ours:.1f} µs", f"plain {calm:.1f} µs", ours / calm, RATIO, 1.2
    )


def idle(testbed: Testbed) -> Iterator[Figure]:
    """Measures the memory of idle sessions, and what they add to the cost of a read."""
    site, other = Site(testbed, "idle"), Site(testbed, "idle-plain")
    with site.serve() as server:
        server.bench("publish --sessions 1000 --topics 100000 --keep --duration 1")
    for sessions in (10_000, 100_000):
        sizes, cold = [], []
        for run in range(RUNS):
            with site.serve() as server:
                fresh = server.memory()
                server.bench("handshake --warm-up 0 --duration 200ms")
                report = server.bench(
                    f"idle --sessions {sessions} --existing --keep --no-connection-id --duration 2"
                )
                expect("each session has its subscription", site.broker_status()["subscriptions"] == sessions)
                sizes.append(report["server"]["memory_bytes_each"])
                cold.append((report["server"]["memory_bytes"] - fresh) / sessions)
                if (sessions, run) == (100_000, RUNS - 1):
                    with other.serve() as plain:
                        yield read_cost_ratio(
                            "100,000 idle sessions", plain, lambda: server.bench("read", below="load/r")
                        )
                site.end_sessions()
        cells = (
            f"Idle session with one subscription, at {sessions:,}: RSS each",
            f"{median(sizes) * sessions / 2**20:.0f} MiB in all",
            f"{median(cold):,.0f} bytes with the warm-up's share",
        )
        yield Figure(*cells, median(sizes), "{:,.0f} bytes", 2000)


def crowds(testbed: Testbed) -> Iterator[Figure]:
    """Measures what 10,000 policy rules, and 1,000 connected tenants, add to the cost of a read."""
    site, devices = Site(testbed, "crowds"), testbed.directory / "tenants"

    def add_tenant(number: int) -> None:
        site.add_tenant(f"t{number}")
        site.run("device", "add", f"t{number}", "a", "--role", "load", "--out", devices / f"t{number}")

    with site.serve() as server, Site(testbed, "crowds-plain").serve() as plain:
        shapes = [
            ("role:load", "load/x{}/#"),
            ("any", "+/+/x{}"),
            ("device:d{}", "load/#"),
            ("role:r{}", "load/+"),
        ]
        rules = (f"[[rule]]\nwho = '{who}'\nactions = 'all'\ntopics = '{topics}'\n" for who, topics in shapes)
        many = "".join(rule.format(number) for rule in rules for number in range(2500))
        (testbed.directory / "many.toml").write_text(POLICY + many)
        site.run("policy", "apply", "load", testbed.directory / "many.toml")
        yield read_cost_ratio("10,000 rules", plain, lambda: server.bench("read"))
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(add_tenant, range(1000)))
        server.bench("idle --sessions 1000 --keep --duration 1", devices, "load/idle")
        yield read_cost_ratio(
            "1,000 tenants connected, 64 of them reading", plain, lambda: server.bench("read", devices)
        )


def million(testbed: Testbed) -> Iterator[Figure]:
    """Measures the time to start, and the growth of memory, with a million stored topics."""
    site = Site(testbed, "million")
    topics = 1_000_000
    cache = 64
    with site.serve() as server:
        server.bench(f"publish --sessions 1000 --topics {topics} --keep --duration 1")
    starts = []
    for _ in range(RUNS):
        began = time.monotonic()
        with site.serve() as server:
            server.bench("read --sessions 1 --existing --warm-up 0 --duration 20ms")
            starts.append(time.monotonic() - began)
    work = "A million stored topics"
    yield Figure(f"{work}: from the start to a first read", "", "", median(starts), "{:.2f} s", 2)
    with site.serve("--cache-size", f"{cache}MiB") as server:
        line = "read --sessions 250 --existing --warm-up 0"
        before = server.bench(f"{line} --duration 1")["server"]["memory_bytes"]
        seconds = 30
        # The run is repeated with twice the time until it has read every topic.
        while True:
            report = server.bench(f"{line} --topics {topics} --duration {seconds}")
            if report["operations"] >= topics:
                break
            seconds *= 2
        growth = (report["server"]["memory_bytes"] - before) / 2**20
    cells = (f"{work}: growth of RSS from reading all", f"{growth:.0f} MiB", f"`--cache-size` {cache} MiB")
    yield Figure(*cells, growth / cache, RATIO, 1.2)


def disturbed(testbed: Testbed) -> Iterator[Figure]:
    """Measures the latency of one tenant beside a storm of handshakes, and beside a tenant over its rate."""
    site, greedy = Site(testbed, "disturbed"), testbed.directory / "greedy"
    with site.serve() as server:
        site.add_tenant("greedy")
        site.run("device", "add", "greedy", "a", "--role", "load", "--out", greedy)
        server.bench("publish --keep --duration 1", greedy)
        site.run("tenant", "set", "greedy", "--tenant-publish-rate", "100")
        span = f"--duration {testbed.seconds + 4}"
        storm = server.command(f"handshake --sessions 200 {span}")
        flood = server.command(f"publish --existing --rate 10000 {span}", greedy)

        def beside(command: list[str], line: str) -> Report:
            with running([*IDLE, *command], Path("/dev/null")) as process:
                time.sleep(2)
                report = server.bench(line)
                expect("the disturbance outlasts the run", process.poll() is None)
                theirs = json.loads(process.stdout.read() if process.stdout else "")
            if command is storm:
                expect("each handshake of the storm succeeds", not theirs["errors"])
                return report | {"beside": theirs["per_second"]}
            expect("the flood gets only 4.29", all(cause.startswith("4.29") for cause in theirs["causes"]))
            # The flood's errors include those of its one second of warm-up.
            return report | {"beside": theirs["errors"] / (theirs["seconds"] + 1)}

        for noun, workload, target_rate in [("reads", "read", 5000), ("publishes", "publish", 2000)]:
            work, line = f"{target_rate:,} {noun}", f"{workload} --rate {target_rate} --warm-up 0.5s"
            calm, *others = interleaved(
                lambda: server.bench(line),  # noqa: B023
                lambda: beside(storm, line),  # noqa: B023
                lambda: beside(flood, line),  # noqa: B023
            )
            for what, reports in zip(["handshakes a second", "publishes a second that get 4.29"], others):
                expect("the rate is held", min(median_rate(reports), median_rate(calm)) > 0.98 * target_rate)
                amount = median(report["beside"] for report in reports)
                ours, baseline = median_latency_ms(reports, "p99"), median_latency_ms(calm, "p99")
                cells = (
                    f"{work} a second beside {amount:,.0f} {what}: p99",
                    f"{ours:.2f} ms",
                    f"calm {baseline:.2f} ms",
                )
                yield Figure(*cells, ours / baseline, RATIO, 3)


def streams(testbed: Testbed) -> Iterator[Figure]:
    """Measures publishing into a stream, and reading it through the Kafka listener."""
    site, other, third = (Site(testbed, name) for name in ("streams", "streams-plain", "streams-small"))
    kafka = ("--kafka-listen", "127.0.0.1:0")
    million = 1_000_000

    def stored() -> int:
        return int(json.loads(site.run("stream", "list", "load", "--json"))[0]["records"])

    site.run("stream", "add", "load", "log", "load/#")
    with site.serve(*kafka) as server, other.serve() as plain:
        logged, bare = interleaved(lambda: server.bench("publish"), lambda: plain.bench("publish"))
        expect("each publish is in the stream", stored() >= sum(report["operations"] for report in logged))
        cells = (
            "Durable CON publish into a stream: rate",
            f"{median_rate(logged):,.0f}/s",
            f"with none {median_rate(bare):,.0f}/s",
        )
        yield Figure(*cells, median_rate(logged) / median_rate(bare), RATIO, 0.6, at_most=False)
        while stored() < million:
            server.bench("publish")
        speed = median(catch_up(server, million) for _ in range(RUNS))
        yield Figure(
            "kcat catches up on a million records: rate", "", "", speed, "{:,.0f}/s", 100_000, at_most=False
        )
    with other.serve(*kafka) as large, third.serve(*kafka) as small:
        for filled, records in [(other, 10 * million), (third, million)]:
            filled.run("stream", "add", "load", "log", "load/#")
            fill(filled, records)
        turns = [(fetch_time(large, 10 * million), fetch_time(small, million)) for _ in range(RUNS)]
    ours, baseline = map(median, zip(*turns, strict=True))
    cells = (
        "A fetch of 1 MiB among ten million records: time",
        f"{ours:.1f} ms",
        f"among one million {baseline:.1f} ms",
    )
    yield Figure(*cells, ours / baseline, RATIO, 1.2)


def soak(testbed: Testbed) -> Iterator[Figure]:
    """Runs a mixed load, and checks that memory and tables stop growing.

    The first third of the run fills the bounded structures, such as the responses that are kept for
    duplicate requests. The last third is then compared with the middle one.
    """
    site = Site(testbed, "soak")
    laps = []
    done = 0
    tables = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
    lines = [
        "publish --topics 10000",
        "publish --topics 10000 --max-age 1h",
        "publish --sessions 8 --topics 400 --max-age 1s --rate 100",
        "notify --rate 50",
        "read --rate 2000",
    ]
    with site.serve() as server:
        for index, line in enumerate(lines):
            server.bench(f"{line} --keep --duration 1", below=f"load/{index}")
        for _ in range(18):
            commands = [
                server.command(f"{line} --existing --warm-up 0 --duration 10", below=f"load/{index}")
                for index, line in enumerate(lines)
            ]
            commands.append(server.command("handshake --sessions 2 --rate 5 --warm-up 0 --duration 10"))
            with ThreadPoolExecutor(len(commands)) as pool:
                reports = [json.loads(text) for text in pool.map(subprocess.check_output, commands)]
            done += sum(report["operations"] for report in reports)
            memory = max(report["server"]["memory_bytes"] for report in reports)
            laps.append((memory, int(site.sql(tables))))
    for what, sizes in zip(["RSS", "size of all tables"], zip(*laps, strict=True), strict=True):
        early, late = max(sizes[6:12]) / 2**20, max(sizes[12:]) / 2**20
        cells = (
            f"Soak of {done / 1e6:.1f} million operations: {what}",
            f"{late:.1f} MiB",
            f"middle third {early:.1f} MiB",
        )
        yield Figure(*cells, late / early, RATIO, 1.05)


ALL: dict[str, Scenario] = {
    scenario.__name__: scenario
    for scenario in (ratios, observers, idle, crowds, million, disturbed, streams, soak)
}
