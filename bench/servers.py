"""Starts the servers that are measured, coapost and libcoap's, and NATS. All listen on loopback.

A scenario makes a `Site` in the `Testbed`, enters `Site.serve` or `libcoap` to get a `Server`, and calls
`Server.bench` for each run.
"""

from __future__ import annotations

import datetime
import ipaddress
import json
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A parsed JSON object, usually what `coapost bench --json` prints.
Report = dict[str, Any]
DEVICES = 1000
# This prefix runs a command at idle priority, because real devices would not share the broker's processors.
# Linux may schedule each process session (see `setsid`) as one autogroup, and each PostgreSQL process has a
# session of its own. `chrt` alone would then lower the priority only within the benchmark's session. So the
# command gets a new session, whose autogroup has the least weight.
IDLE = ("setsid", "sh", "-c", '{ echo 19 >/proc/self/autogroup; } 2>&-; exec chrt --idle 0 "$@"', "sh")
POLICY = """
[[rule]]
who = "role:load"
actions = "all"
topics = ["load/#"]

[[rule]]
effect = "deny"
who = "any"
actions = "all"
topics = ["load/+/secret/#"]
"""


class Testbed:
    """What all scenarios share: the binary, the length of a run, and a scratch directory with
    certificates.

    Both servers use the same CA, server certificate and fleet of device identities.
    """

    def __init__(self, binary: Path, broker: Path, directory: Path, seconds: int) -> None:
        # The load generator, and the binary that is measured. They are the same unless versions are compared.
        self.binary = binary
        self.broker = broker
        self.directory = directory
        self.seconds = seconds
        self.fleet = directory / "fleet"
        self._ca_key = ec.generate_private_key(ec.SECP256R1())
        self.ca = self._issue("ca", directory / "ca", x509.BasicConstraints(True, 0), self._ca_key)
        addresses = [x509.IPAddress(ipaddress.ip_address(text)) for text in ("127.0.0.1", "::1")]
        names = [x509.DNSName("localhost"), *addresses]
        self.server = self._issue("localhost", directory / "server", x509.SubjectAlternativeName(names))
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
        for number in range(DEVICES):
            self._issue(f"device-{number:04}", self.fleet / f"device-{number:04}", usage)
        rows = "".join(f"device-{number:04},load\n" for number in range(DEVICES))
        (directory / "fleet.csv").write_text(f"name,roles\n{rows}")
        (directory / "policy.toml").write_text(POLICY)

    def revocation_list(self, serials: list[int]) -> bytes:
        """Returns a CRL from the CA in DER."""
        now = datetime.datetime.now(datetime.UTC)
        entries = [x509.RevokedCertificateBuilder(serial, now).build() for serial in serials]
        issuer = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "ca")])
        builder = x509.CertificateRevocationListBuilder(
            issuer, now, now + datetime.timedelta(days=1), [], entries
        )
        return builder.sign(self._ca_key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)

    def _issue(
        self,
        name: str,
        to: Path,
        extension: x509.ExtensionType,
        key: ec.EllipticCurvePrivateKey | None = None,
    ) -> Path:
        """Writes an identity directory at `to` with a certificate from the CA, and returns its path."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        now = datetime.datetime.now(datetime.UTC)
        issuer, subject = (x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, n)]) for n in ("ca", name))
        day = datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        certificate = builder.add_extension(extension, False).sign(self._ca_key, hashes.SHA256())
        pem = serialization.Encoding.PEM
        to.mkdir(parents=True)
        (to / "cert.pem").write_bytes(certificate.public_bytes(pem))
        (to / "key.pem").write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        (to / "ca.pem").write_bytes((self.directory / "ca" / "cert.pem").read_bytes())
        return to


@dataclass
class Server:
    """A running coapost or libcoap server that the load generator can be pointed at."""

    testbed: Testbed
    process: subprocess.Popen[str]
    port: int
    kafka_port: int = 0

    def command(self, line: str, identity: Path | None = None, below: str = "load") -> list[str]:
        """Returns the command line of `coapost bench` for a workload and its flags, on topics under
        `below`.
        """
        workload, *flags = line.split()
        timed = [] if "--duration" in flags else ["--duration", str(self.testbed.seconds)]
        return [
            *(str(self.testbed.binary), "bench", workload, f"coaps://127.0.0.1:{self.port}/ps/{below}"),
            *("--identity", str(identity or self.testbed.fleet), "--pid", str(self.process.pid), "--json"),
            *timed,
            *flags,
        ]

    def bench(self, line: str, identity: Path | None = None, below: str = "load") -> Report:
        """Runs `coapost bench` once, and returns its report. One failed operation fails the whole
        benchmark.
        """
        done = subprocess.run(
            self.command(line, identity, below), capture_output=True, text=True, check=False
        )
        if done.returncode != 0:
            raise SystemExit(f"bench {line}: {done.stdout}{done.stderr}")
        report: Report = json.loads(done.stdout)
        return report

    def memory(self) -> int:
        """Returns the server's resident memory in bytes."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) << 10


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[subprocess.Popen[str]]:
    """Runs `command` for the length of the `with` block, and appends its stderr to `log`."""
    with log.open("a") as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
    try:
        yield process
    finally:
        process.terminate()
        process.communicate()


class Site:
    """A data directory with a private PostgreSQL, whose tenant `load` has the fleet and no rate limits."""

    def __init__(self, testbed: Testbed, name: str, *global_flags: str) -> None:
        self.testbed = testbed
        self.directory = testbed.directory / name
        self.program: list[str | Path] = [testbed.broker, "--data-dir", self.directory, *global_flags]
        with self.serve():
            self.add_tenant("load", "--ca", testbed.ca / "cert.pem")
            self.run("device", "import", "load", testbed.directory / "fleet.csv")
            if self.sql("SHOW fsync") != "on":
                raise SystemExit("PostgreSQL does not fsync")

    def broker_status(self) -> Report:
        """Returns what `coapost status` says about the first running broker."""
        report: Report = json.loads(self.run("status", "--json"))["brokers"][0]
        return report

    def end_sessions(self) -> None:
        """Ends all sessions, so that the next start of the broker does not restore them."""
        self.run("tenant", "suspend", "load")
        while self.broker_status()["sessions"]:
            time.sleep(0.2)
        self.run("tenant", "resume", "load")

    def run(self, *words: str | Path) -> str:
        return subprocess.run([*self.program, *words], stdout=subprocess.PIPE, text=True, check=True).stdout

    def add_tenant(self, name: str, *flags: str | Path) -> None:
        self.run("tenant", "add", name, *flags)
        unlimited = ("--publish-rate", "0", "--tenant-publish-rate", "0", "--max-device-sessions", "0")
        self.run("tenant", "set", name, *unlimited)
        self.run("policy", "apply", name, self.testbed.directory / "policy.toml")

    def sql(self, query: str, database: str = "postgres") -> str:
        command = ["psql", "-XAt", "-h", str(self.directory / "postgres"), "-p", "5432", "-U", "coapost"]
        return subprocess.check_output([*command, database, "-c", query], text=True).strip()

    @contextmanager
    def serve(self, *flags: str) -> Iterator[Server]:
        """Runs the broker for the length of the `with` block, which begins when the broker can answer
        requests.
        """
        identity = self.testbed.server
        command: list[str | Path] = [*self.program, "serve", "--listen", "127.0.0.1:0", *flags]
        command += ["--cert", identity / "cert.pem", "--key", identity / "key.pem"]
        log = self.directory.with_suffix(".log")
        with running(command, log) as process:
            line = process.stdout.readline() if process.stdout else ""
            kafka_port = 0
            if line.startswith("Kafka listener") and process.stdout:
                kafka_port, line = int(line.rsplit(":", 1)[1]), process.stdout.readline()
            if not line.startswith("listening on"):
                raise SystemExit(f"the broker did not start: {log.read_text()}")
            yield Server(self.testbed, process, int(line.rsplit(":", 1)[1]), kafka_port)


@contextmanager
def libcoap(testbed: Testbed) -> Iterator[Server]:
    """Runs libcoap's server for the length of the `with` block."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # libcoap's server listens for DTLS on the port after the one that it is given.
    command: list[str | Path] = ["coap-server-openssl", "-A", "127.0.0.1", "-p", str(port - 1), "-v", "0"]
    command += ["-d", "100000", "-C", testbed.ca / "cert.pem"]
    command += ["-c", testbed.server / "cert.pem", "-j", testbed.server / "key.pem"]
    with running(command, testbed.directory / "libcoap.log") as process:
        while f"0100007F:{port:04X}" not in Path("/proc/net/udp").read_text():
            if process.poll() is not None:
                raise SystemExit("coap-server-openssl did not start")
            time.sleep(0.01)
        yield Server(testbed, process, port)


@contextmanager
def nats(testbed: Testbed) -> Iterator[str]:
    """Runs a NATS server for the length of the `with` block, and yields its URL."""
    log = testbed.directory / "nats.log"
    log.write_text("")
    # Debian installs nats-server outside an ordinary user's PATH.
    program = shutil.which("nats-server") or "/usr/sbin/nats-server"
    with running([program, "-a", "127.0.0.1", "-p", "-1"], log) as process:
        while not (found := re.search(r"client connections on (\S+)\n", log.read_text())):
            if process.poll() is not None:
                raise SystemExit("nats-server did not start")
            time.sleep(0.01)
        yield f"nats://{found[1]}"
