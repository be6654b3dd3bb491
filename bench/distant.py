"""A broker whose database is behind the delay proxy, and load generators that may fail against it."""

from __future__ import annotations

import json
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from delay_proxy import DelayProxy, delay_proxy
from servers import IDLE, POLICY, Report, Server, Site, Testbed

DATABASE = "distant"
# How many seconds a piece of work may take before it counts as unfinished.
TIMEOUT_SECONDS = 30
# This policy also lets the fleet's devices register in the resource directory.
FLEET_POLICY = POLICY + '[[rule]]\nwho = "role:load"\nactions = "create"\ntopics = "$rd/{device}"\n'


class DistantSite(Site):
    """A site whose database lies in the private PostgreSQL of `host`, and is reached through `proxy`."""

    def __init__(self, host: Site, proxy: DelayProxy) -> None:
        self.host = host
        host.sql(f"CREATE DATABASE {DATABASE}")
        url = f"postgres://coapost@127.0.0.1:{proxy.port}/{DATABASE}"
        super().__init__(host.testbed, f"{host.directory.name}-broker", "--database-url", url)

    def sql(self, query: str, database: str = DATABASE) -> str:
        """Runs `query` on a direct connection, which bypasses the proxy."""
        return self.host.sql(query, database)

    def apply_policy(self, tenant: str, text: str) -> None:
        file = self.testbed.directory / "applied.toml"
        file.write_text(text)
        self.run("policy", "apply", tenant, file)


class Generator:
    """A running `coapost bench`. Whatever goes wrong with it ends up as an error in its report."""

    def __init__(self, command: Sequence[str]) -> None:
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.first_stderr_line = ""

    def wait_until_measuring(self) -> None:
        """Returns when the generator has set its sessions up, or has failed."""
        self.first_stderr_line = self.process.stderr.readline() if self.process.stderr else ""

    def interrupt(self) -> None:
        self.process.send_signal(signal.SIGINT)

    def report(self) -> Report:
        """Waits for the generator's end."""
        printed, remarks = self.process.communicate()
        if not printed:
            cause = (self.first_stderr_line + remarks).strip() or "the load generator was stopped"
            return {"operations": 0, "errors": 1, "causes": {cause: 1}, "latency_us": None, "seconds": 0}
        report: Report = json.loads(printed)
        return report


@dataclass
class Installation:
    """A running broker with a Kafka listener on a `DistantSite`."""

    testbed: Testbed
    site: DistantSite
    proxy: DelayProxy
    server: Server
    # The URL at which the quiet tenant connects, so that its handshakes come from a different source address
    # than the heavy tenant's.
    quiet_url: str

    def start(self, line: str, *identities: Path, is_heavy: bool = True, url: str = "") -> Generator:
        """Starts `coapost bench` with a workload, a path and flags. The identities default to the fleet."""
        workload, path, *flags = shlex.split(line)
        command = [*(IDLE if is_heavy else ()), str(self.testbed.binary), "bench", workload]
        command += [(url or f"coaps://127.0.0.1:{self.server.port}") + path, "--json", "--announce", *flags]
        for identity in identities or [self.testbed.fleet]:
            command += ["--identity", str(identity)]
        if "--duration" not in flags:
            command += ["--duration", str(TIMEOUT_SECONDS)]
        return Generator(command)

    def publish(self, topic: str, value: str, *identities: Path) -> Report:
        line = f"request /ps/{topic} --method put --payload {value} --count 1"
        return self.start(line, *identities, is_heavy=False).report()

    def add_tenant(self, name: str) -> Path:
        """Adds a tenant like `load` with the one device `a`, and returns that device's identity."""
        identity = self.site.directory.with_name(f"{self.site.directory.name}-{name}")
        self.site.add_tenant(name)
        self.site.run("device", "add", name, "a", "--role", "load", "--out", identity)
        return identity


@contextmanager
def installation(testbed: Testbed, name: str) -> Iterator[Installation]:
    """Runs the database, the proxy and the broker for the length of the `with` block."""
    host = Site(testbed, name)
    # The host's broker is idle. It only keeps its private PostgreSQL running.
    with host.serve(), delay_proxy(host.directory / "postgres" / ".s.PGSQL.5432") as proxy:
        site = DistantSite(host, proxy)
        site.apply_policy("load", FLEET_POLICY)
        with site.serve("--kafka-listen", "127.0.0.1:0", "--listen", "[::1]:0") as server:
            second_address = server.process.stdout.readline() if server.process.stdout else ""
            yield Installation(testbed, site, proxy, server, second_address.split()[-1])


def eventually(holds: Callable[[], bool]) -> bool:
    """Tells whether `holds` has become true within `TIMEOUT_SECONDS`."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    return True


def registration(link: str) -> str:
    """Returns the line for `Installation.start` with which each session registers `link`."""
    return f"request /rd --method post --format 40 --payload {shlex.quote(link)}"


def actuator(topic: str) -> str:
    return f'</valve>;rt="core.pubsub";if="core.a";topic="{topic}"'
