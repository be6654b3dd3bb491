"""What is measured. Runs that are compared take turns, so that a machine's moods touch both alike."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from consumers import catch_up, fetch_time, fill
from figures import Figure
from servers import POLICY, Report, Server, Site, Workshop, libcoap, running

RUNS = 3
RATIO = "{:.2f}"
Scenario = Callable[[Workshop], Iterator[Figure]]


def in_turns(*runs: Callable[[], Report]) -> list[list[Report]]:
    rounds = [[run() for run in runs] for _ in range(RUNS)]
    return [list(column) for column in zip(*rounds, strict=True)]


def expect(what: str, holds: bool) -> None:
    if not holds:
        raise SystemExit(f"the figure would be false, since this does not hold: {what}")


def cpu(reports: list[Report]) -> float:
    return float(median(report["server"]["cpu_us_each"] for report in reports))


def rate(reports: list[Report]) -> float:
    return float(median(report["per_second"] for report in reports))


def latency(reports: list[Report], which: str) -> float:
    """In milliseconds."""
    return float(median(report["latency_us"][which] for report in reports)) / 1000


def ratios(workshop: Workshop) -> Iterator[Figure]:
    site = Site(workshop, "ratios")

    def both(line: str) -> list[list[Report]]:
        def theirs() -> Report:
            with libcoap(workshop) as server:
                return server.bench(line)

        def ours() -> Report:
            with site.serve() as server:
                return server.bench(line)

        reports = in_turns(ours, theirs)
        expect("all is confirmable", not any(each["non_confirmable"] for row in reports for each in row))
        return reports

    def by_cpu(work: str, line: str, limit: float) -> Figure:
        ours, theirs = map(cpu, both(line))
        cells = (f"{work}: CPU each", f"{ours:,.1f} µs", f"libcoap {theirs:,.1f} µs")
        return Figure(
            *cells, ours / theirs, RATIO, limit, bar=(f"{work}: µs of CPU, less is better", ours, theirs)
        )

    yield by_cpu("Read, 64 sessions", "read", 0.75)
    reports = both("publish")
    # A stalled session would lower a rate. It adds nothing to the CPU time of the others.
    expect("no publish is sent twice", not any(each["retransmissions"] for row in reports for each in row))
    ours, theirs = map(rate, reports)
    cells = (
        "Durable CON publish, 128 sessions: rate",
        f"{ours:,.0f}/s",
        f"libcoap, storing nothing, {theirs:,.0f}/s",
    )
    bar = ("Publishes a second, more is better; only coapost stores them", ours, theirs)
    yield Figure(*cells, ours / theirs, RATIO, 0.5, at_most=False, bar=bar)
    yield by_cpu("CON notification to 100 observers", "notify", 0.75)
    yield by_cpu("Full handshake", "handshake", 0.6)


def observers(workshop: Workshop) -> Iterator[Figure]:
    # What the broker gets on a system whose net.core.rmem_max is Linux's default.
    with Site(workshop, "observers").serve("--socket-buffer", "212992") as server:
        [reports] = in_turns(lambda: server.bench("notify --sessions 1000"))
    count, drops = (sum(report[key] for report in reports) for key in ("operations", "socket_drops"))
    slowest = max(report["latency_us"]["max"] for report in reports) / 1000
    work = "1,000 observers, default socket buffers"
    yield Figure(f"{work}: socket drops", f"{count:,} notifications", "", drops, "{:.0f}", 0)
    typical = f"median notification {latency(reports, 'p50'):.0f} ms"
    yield Figure(f"{work}: slowest round", typical, "a retransmission, 2,000 ms", slowest, "{:,.0f} ms", 1000)


def beside_plain(work: str, plain: Server, loaded: Callable[[], Report]) -> Figure:
    ours, calm = map(cpu, in_turns(loaded, lambda: plain.bench("read")))
    return Figure(
        f"Read with {work}: CPU each", f"{ours:.1f} µs", f"plain {calm:.1f} µs", ours / calm, RATIO, 1.2
    )


def idle(workshop: Workshop) -> Iterator[Figure]:
    site, other = Site(workshop, "idle"), Site(workshop, "idle-plain")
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
                expect("each session has its subscription", site.load()["subscriptions"] == sessions)
                sizes.append(report["server"]["memory_bytes_each"])
                cold.append((report["server"]["memory_bytes"] - fresh) / sessions)
                if (sessions, run) == (100_000, RUNS - 1):
                    with other.serve() as plain:
                        yield beside_plain(
                            "100,000 idle sessions", plain, lambda: server.bench("read", below="load/r")
                        )
                site.end_sessions()
        cells = (
            f"Idle session with one subscription, at {sessions:,}: RSS each",
            f"{median(sizes) * sessions / 2**20:.0f} MiB in all",
            f"{median(cold):,.0f} bytes with the warm-up's share",
        )
        yield Figure(*cells, median(sizes), "{:,.0f} bytes", 2000)


def crowds(workshop: Workshop) -> Iterator[Figure]:
    site, devices = Site(workshop, "crowds"), workshop.directory / "tenants"

    def add_tenant(number: int) -> None:
        site.add_tenant(f"t{number}")
        site.run("device", "add", f"t{number}", "a", "--role", "load", "--out", devices / f"t{number}")

    with site.serve() as server, Site(workshop, "crowds-plain").serve() as plain:
        shapes = [
            ("role:load", "load/x{}/#"),
            ("any", "+/+/x{}"),
            ("device:d{}", "load/#"),
            ("role:r{}", "load/+"),
        ]
        rules = (f"[[rule]]\nwho = '{who}'\nactions = 'all'\ntopics = '{topics}'\n" for who, topics in shapes)
        many = "".join(rule.format(number) for rule in rules for number in range(2500))
        (workshop.directory / "many.toml").write_text(POLICY + many)
        site.run("policy", "apply", "load", workshop.directory / "many.toml")
        yield beside_plain("10,000 rules", plain, lambda: server.bench("read"))
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(add_tenant, range(1000)))
        server.bench("idle --sessions 1000 --keep --duration 1", devices, "load/idle")
        yield beside_plain(
            "1,000 tenants connected, 64 of them reading", plain, lambda: server.bench("read", devices)
        )


def million(workshop: Workshop) -> Iterator[Figure]:
    site, topics, cache = Site(workshop, "million"), 1_000_000, 64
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
        while (report := server.bench(f"{line} --topics {topics} --duration {seconds}"))[
            "operations"
        ] < topics:
            seconds *= 2
        growth = (report["server"]["memory_bytes"] - before) / 2**20
    cells = (f"{work}: growth of RSS from reading all", f"{growth:.0f} MiB", f"`--cache-size` {cache} MiB")
    yield Figure(*cells, growth / cache, RATIO, 1.2)


def disturbed(workshop: Workshop) -> Iterator[Figure]:
    site, greedy = Site(workshop, "disturbed"), workshop.directory / "greedy"
    with site.serve() as server:
        site.add_tenant("greedy")
        site.run("device", "add", "greedy", "a", "--role", "load", "--out", greedy)
        server.bench("publish --keep --duration 1", greedy)
        site.run("tenant", "set", "greedy", "--tenant-publish-rate", "100")
        span = f"--duration {workshop.seconds + 4}"
        storm = server.command(f"handshake --sessions 200 {span}")
        flood = server.command(f"publish --existing --rate 10000 {span}", greedy)

        def beside(command: list[str], line: str) -> Report:
            # The disturbing devices would have processors of their own.
            with running(["chrt", "--idle", "0", *command], Path("/dev/null")) as process:
                time.sleep(2)
                report = server.bench(line)
                expect("the disturbance outlasts the run", process.poll() is None)
                theirs = json.loads(process.stdout.read() if process.stdout else "")
            if command is storm:
                expect("each handshake of the storm succeeds", not theirs["errors"])
                return report | {"beside": theirs["per_second"]}
            expect("the flood gets only 4.29", all(cause.startswith("4.29") for cause in theirs["causes"]))
            # Errors count in its second of warm-up too.
            return report | {"beside": theirs["errors"] / (theirs["seconds"] + 1)}

        for noun, workload, wanted in [("reads", "read", 5000), ("publishes", "publish", 2000)]:
            work, line = f"{wanted:,} {noun}", f"{workload} --rate {wanted} --warm-up 0.5s"
            calm, *others = in_turns(
                lambda: server.bench(line),  # noqa: B023
                lambda: beside(storm, line),  # noqa: B023
                lambda: beside(flood, line),  # noqa: B023
            )
            for what, reports in zip(["handshakes a second", "publishes a second that get 4.29"], others):
                expect("the rate is held", min(rate(reports), rate(calm)) > 0.98 * wanted)
                amount = median(report["beside"] for report in reports)
                ours, usual = latency(reports, "p99"), latency(calm, "p99")
                cells = (
                    f"{work} a second beside {amount:,.0f} {what}: p99",
                    f"{ours:.2f} ms",
                    f"calm {usual:.2f} ms",
                )
                yield Figure(*cells, ours / usual, RATIO, 3)


def streams(workshop: Workshop) -> Iterator[Figure]:
    site, other, third = (Site(workshop, name) for name in ("streams", "streams-plain", "streams-small"))
    kafka, million = ("--kafka-listen", "127.0.0.1:0"), 1_000_000

    def stored() -> int:
        return int(json.loads(site.run("stream", "list", "load", "--json"))[0]["records"])

    site.run("stream", "add", "load", "log", "load/#")
    with site.serve(*kafka) as server, other.serve() as plain:
        logged, bare = in_turns(lambda: server.bench("publish"), lambda: plain.bench("publish"))
        expect("each publish is in the stream", stored() >= sum(each["operations"] for each in logged))
        cells = (
            "Durable CON publish into a stream: rate",
            f"{rate(logged):,.0f}/s",
            f"with none {rate(bare):,.0f}/s",
        )
        yield Figure(*cells, rate(logged) / rate(bare), RATIO, 0.6, at_most=False)
        while stored() < million:
            server.bench("publish")
        speed = median(catch_up(server, million) for _ in range(RUNS))
        yield Figure(
            "kcat catches up on a million records: rate", "", "", speed, "{:,.0f}/s", 100_000, at_most=False
        )
    with other.serve(*kafka) as large, third.serve(*kafka) as small:
        for each, records in [(other, 10 * million), (third, million)]:
            each.run("stream", "add", "load", "log", "load/#")
            fill(each, records)
        turns = [(fetch_time(large, 10 * million), fetch_time(small, million)) for _ in range(RUNS)]
    ours, usual = map(median, zip(*turns, strict=True))
    cells = (
        "A fetch of 1 MiB among ten million records: time",
        f"{ours:.1f} ms",
        f"among one million {usual:.1f} ms",
    )
    yield Figure(*cells, ours / usual, RATIO, 1.2)


def soak(workshop: Workshop) -> Iterator[Figure]:
    """The first third fills what is bounded, such as the answers kept for copies. The last may add nothing."""
    site, laps, done = Site(workshop, "soak"), [], 0
    tables = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
    lines = [
        "publish --topics 10000",
        "publish --topics 10000 --max-age 1h",
        "publish --sessions 8 --topics 400 --max-age 1s --rate 100",
        "notify --rate 50",
        "read --rate 2000",
    ]
    with site.serve() as server:
        for place, line in enumerate(lines):
            server.bench(f"{line} --keep --duration 1", below=f"load/{place}")
        for _ in range(18):
            commands = [
                server.command(f"{line} --existing --warm-up 0 --duration 10", below=f"load/{place}")
                for place, line in enumerate(lines)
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
    each.__name__: each for each in (ratios, observers, idle, crowds, million, disturbed, streams, soak)
}
