"""The heavy neighbours of the scenario `isolation`.

A neighbour is a context manager. It prepares its load while the proxy to the database adds no delay, yields
the function that does the heavy work, and cleans up. The quiet tenant is measured while that function runs.
The function returns what has gone wrong with the neighbour's own work, which should be nothing.
"""

from __future__ import annotations

import datetime
import functools
import itertools
import math
import os
import random
import socket
import ssl
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID
from distant import (
    FLEET_POLICY,
    TIMEOUT_SECONDS,
    Generator,
    Installation,
    actuator,
    eventually,
    registration,
)
from servers import Report

Work = Callable[[], list[str]]
Neighbour = Callable[[Installation], AbstractContextManager[Work]]

# The value that ends a run of observers or actuators.
LAST = "the-last-value"
REMOVED_VALUES, REMOVED_VALUE_BYTES = 10_000, 50_000
COSTLY_CAS, STRANGERS = 70, 16
# Each use of a neighbour gets topics and tenants of its own.
NUMBERS = itertools.count()


def problems(*reports: Report, allowed: tuple[str, ...] = ()) -> list[str]:
    """Returns the causes of the reports' errors, except those that begin with one of `allowed`."""
    return [cause for report in reports for cause in report["causes"] if not cause.startswith(allowed)]


def timed(setup: Installation) -> str:
    """Returns the flags of a load that lasts for one run."""
    return f"--warm-up 0 --duration {setup.testbed.seconds}"


def command(setup: Installation, *words: str | Path) -> list[str]:
    """Runs an operator's command, and returns its problems."""
    try:
        setup.site.run(*words)
    except subprocess.CalledProcessError as error:
        return [f"`{words[0]} {words[1]}` has exited with {error.returncode}"]
    return []


def wait_until_none(setup: Installation, rows: str) -> list[str]:
    """Waits until the SQL `FROM rows` finds nothing, and returns the problems."""
    is_done = eventually(lambda: setup.site.sql(f"SELECT count(*) FROM {rows}") == "0")
    return [] if is_done else [f"rows are left after {TIMEOUT_SECONDS} s"]


def insert_topics(setup: Installation, count: int, path: str, content_format: int, size: int) -> None:
    """Gives the tenant `load` topics by SQL. `path` is an expression of `n`, which counts from 1."""
    setup.site.sql(f"""
        INSERT INTO topics (tenant_id, path, format, attributes, version, tag, payload)
        SELECT id, {path}, {content_format}, '', 1, nullif({size}, 0), convert_to(repeat('x', {size}), 'UTF8')
        FROM tenants, generate_series(1, {count}) n WHERE name = 'load';
        UPDATE usage SET topics = topics + {count}, bytes = bytes + {count * size}
        WHERE tenant_id = (SELECT id FROM tenants WHERE name = 'load')""")


def waiting(setup: Installation, line: str, *identities: Path) -> Generator:
    """Starts observers or actuators that wait for `LAST`, and returns when they are ready."""
    generator = setup.start(f"{line} --until {LAST} --timeout {TIMEOUT_SECONDS}", *identities)
    generator.wait_until_measuring()
    return generator


@contextmanager
def expiry(setup: Installation) -> Iterator[Work]:
    """1,000 tenants each have one topic, and all those topics expire at once."""
    theirs = "tenant_id IN (SELECT id FROM tenants WHERE name LIKE 'expiring-%')"
    setup.site.sql("""
        WITH raised AS (UPDATE control SET version = version + 1 RETURNING version),
        added AS (
            INSERT INTO tenants (name, created, changed, trust_changed, publish_rate, tenant_publish_rate,
                                 max_topics, max_sessions, max_bytes, max_payload, max_device_sessions)
            SELECT 'expiring-' || n, 0, version, version, 0, 0, 0, 0, 0, 0, 0
            FROM raised, generate_series(1, 1000) n RETURNING id)
        INSERT INTO usage (tenant_id, topics) SELECT id, 1 FROM added""")

    def work() -> list[str]:
        setup.site.sql(f"""
            INSERT INTO topics (tenant_id, path, format, attributes, lifetime, expires, version, payload)
            SELECT tenant_id, 't', 0, '', 1, 1, 0, '' FROM usage WHERE {theirs}""")
        return wait_until_none(setup, f"topics WHERE {theirs}")

    yield work
    setup.site.sql(f"DELETE FROM topics WHERE {theirs}")
    setup.site.sql("DELETE FROM tenants WHERE name LIKE 'expiring-%'")
    setup.site.sql("UPDATE control SET version = version + 1")


@contextmanager
def registrations(setup: Installation) -> Iterator[Work]:
    """100 devices register an actuator again and again, each as soon as it has its answer."""
    line = f"{registration(actuator('load/idle-valve'))} --sessions 100 {timed(setup)}"
    yield lambda: problems(setup.start(line).report())


@contextmanager
def commands(setup: Installation) -> Iterator[Work]:
    """100 devices are awake, and get two commands a second."""
    topic = f"load/valve-{next(NUMBERS)}"
    devices = waiting(setup, f"actuate /ps/{topic} --sessions 100")

    def work() -> list[str]:
        line = f"request /ps/{topic} --method put --payload open --rate 2 {timed(setup)}"
        return problems(setup.start(line).report(), setup.publish(topic, LAST), devices.report())

    yield work


@contextmanager
def removal(setup: Installation) -> Iterator[Work]:
    """A device removes a parent with many large values. The work ends when their rows are gone."""
    parent = f"load/large-{next(NUMBERS)}"
    setup.publish(f"{parent}/0", "x")
    insert_topics(setup, REMOVED_VALUES, f"'{parent}/' || n", 42, REMOVED_VALUE_BYTES)
    # PostgreSQL would otherwise write those pages out during the measurement.
    setup.site.sql("CHECKPOINT")
    rows = f"topics WHERE length(payload) = {REMOVED_VALUE_BYTES}"

    def work() -> list[str]:
        answer = setup.start(f"request /ps/{parent} --method delete --count 1").report()
        return problems(answer) or wait_until_none(setup, rows)

    yield work
    # The next measurement would otherwise run beside the deletion of leftover rows, or beside autovacuum.
    setup.site.sql(f"DELETE FROM {rows}")
    setup.site.sql("VACUUM topics")


@contextmanager
def fan_out(setup: Installation) -> Iterator[Work]:
    """One device has 7 sessions with 1,024 subscriptions each, and publishes 100 times a second."""
    topic, device = f"load/fan-out-{next(NUMBERS)}", setup.testbed.fleet / "device-0000"
    setup.publish(topic, "first")
    observers = waiting(setup, f"observe /ps/{topic} --sessions 7 --subscriptions 1024", device)

    def work() -> list[str]:
        line = f"request /ps/{topic} --method put --payload next --rate 100 {timed(setup)}"
        return problems(setup.start(line, device).report(), setup.publish(topic, LAST), observers.report())

    yield work


def rule(who: str, topics: list[str], effect: str = "allow") -> str:
    return f"[[rule]]\neffect = '{effect}'\nwho = {who}\nactions = 'all'\ntopics = {topics}\n"


@contextmanager
def tenant_with_policy(setup: Installation, policy: str) -> Iterator[tuple[str, Path]]:
    """Yields the name of a new tenant, and the identity of its device."""
    tenant = f"heavy-{next(NUMBERS)}"
    identity = setup.add_tenant(tenant)
    setup.site.apply_policy(tenant, policy)
    # The broker has compiled the policy before it admits the device.
    setup.start("request /.well-known/core --count 1", identity).report()
    yield tenant, identity
    setup.site.run("tenant", "remove", tenant, "--yes")


@contextmanager
def wildcards(setup: Installation) -> Iterator[Work]:
    """Under 10,000 rules, a device sends 2,000 wildcard reads a second that no rule allows."""
    policy = "".join(rule("'any'", [f"site/s{number}/temp"]) for number in range(10_000))
    with tenant_with_policy(setup, policy) as (_, identity):
        line = f"request /ps/site/+/no --sessions 8 --rate 2000 {timed(setup)}"
        yield lambda: problems(setup.start(line, identity).report(), allowed=("4.01", "4.29"))


@contextmanager
def stream_listing(setup: Installation) -> Iterator[Work]:
    """Under 50,000 patterns and with 10 streams, a denied device sends `GET /streams` 100 times a second."""
    patterns = [f"site/s{number}/temp" for number in range(50_000)]
    policy = rule("'any'", patterns) + rule("'device:a'", ["site/+/temp"], "deny")
    with tenant_with_policy(setup, policy) as (tenant, identity):
        for number in range(10):
            setup.site.run("stream", "add", tenant, f"log-{number}", "site/#")
        line = f"request /streams --rate 100 {timed(setup)}"
        yield lambda: problems(setup.start(line, identity).report(), allowed=("4.01", "4.29"))


@contextmanager
def policy(setup: Installation) -> Iterator[Work]:
    """An operator applies a policy of 10,000 rules, and then one rule for 316 devices and 316 patterns."""
    many, wide = (setup.testbed.directory / name for name in ("many-rules.toml", "wide-rule.toml"))
    many.write_text("".join(rule(f"'device:d{n}'", [f"site/s{n}/temp"]) for n in range(10_000)))
    devices = [f"device:d{number}" for number in range(316)]
    wide.write_text(rule(str(devices), [f"p{number}{'/a' * 15}" for number in range(316)]))
    with tenant_with_policy(setup, FLEET_POLICY) as (tenant, identity):

        def work() -> list[str]:
            found = []
            for file in (many, wide):
                found += command(setup, "policy", "apply", tenant, file)
                found += problems(setup.start("request /.well-known/core --count 1", identity).report())
            return found

        yield work


@functools.cache
def costly_chain(directory: Path) -> Path:
    """Writes a key with a chain of self-made CAs, whose RSA exponents are as long as their moduli."""
    primes = rsa.generate_private_key(65537, 3072).private_numbers()
    p, q = primes.p, primes.q
    order = math.lcm(p - 1, q - 1)
    exponent = next(e for e in itertools.count(p * q // 4 * 2 + 1, 2) if math.gcd(e, order) == 1)
    d = pow(exponent, -1, order)
    public = rsa.RSAPublicNumbers(exponent, p * q)
    ca_key = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), primes.iqmp, public).private_key()
    key = ec.generate_private_key(ec.SECP256R1())

    pem = serialization.Encoding.PEM
    parts = [key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())]
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    names = [x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, str(n))]) for n in range(COSTLY_CAS + 2)]
    for depth, (subject, issuer) in enumerate(itertools.pairwise(names)):
        subject_key = ca_key.public_key() if depth else key.public_key()
        builder = x509.CertificateBuilder(issuer, subject, subject_key, depth + 1, now - day, now + day)
        builder = builder.add_extension(x509.BasicConstraints(depth > 0, None), True)
        parts.append(builder.sign(ca_key, hashes.SHA256()).public_bytes(pem))
    file = directory / "costly-chain.pem"
    file.write_bytes(b"".join(parts))
    return file


@contextmanager
def kafka_chains(setup: Installation) -> Iterator[Work]:
    """16 unknown clients each send the Kafka listener a costly chain up to ten times a second."""
    context = ssl.create_default_context(cafile=setup.testbed.ca / "cert.pem")
    context.load_cert_chain(costly_chain(setup.testbed.directory))

    def attempts(deadline: float) -> list[str]:
        # On Linux this applies to the calling thread alone.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        while time.monotonic() < deadline:
            try:
                plain = socket.create_connection(("127.0.0.1", setup.server.kafka_port), TIMEOUT_SECONDS)
                with context.wrap_socket(plain, server_hostname="localhost") as stream:
                    # In TLS 1.3 the client learns of a refusal only when it reads.
                    stream.recv(1)
            except (TimeoutError, ConnectionRefusedError):
                return ["a stranger got no refusal"]
            except OSError:
                pass
            time.sleep(0.1)
        return []

    def work() -> list[str]:
        deadline = time.monotonic() + setup.testbed.seconds
        with ThreadPoolExecutor(STRANGERS) as pool:
            return list(itertools.chain.from_iterable(pool.map(attempts, [deadline] * STRANGERS)))

    yield work


@contextmanager
def crl(setup: Installation) -> Iterator[Work]:
    """A tenant with 100 live sessions imports a CRL of 50,000 serials, after ANALYZE has found none."""
    file, topic = setup.testbed.directory / "revoked.crl", f"load/live-{next(NUMBERS)}"
    file.write_bytes(setup.testbed.revocation_list([random.getrandbits(120) + 1 for _ in range(50_000)]))
    setup.site.sql("ANALYZE")
    setup.publish(topic, "first")
    sessions = waiting(setup, f"observe /ps/{topic} --sessions 100")

    def work() -> list[str]:
        found = command(setup, "tenant", "trust", "crl", "load", file)
        # The broker checks the live sessions again after the command has ended.
        time.sleep(1)
        return found + problems(setup.publish(topic, LAST), sessions.report())

    yield work
    setup.site.sql("TRUNCATE revoked_serials")


@contextmanager
def catch_up(setup: Installation) -> Iterator[Work]:
    """150 sessions observe a wildcard over 20,000 topics, and an operator adds an unrelated topic."""
    parent = f"load/sites-{next(NUMBERS)}"
    setup.publish(f"{parent}/0/alarm", "first")
    insert_topics(setup, 10_000, f"'{parent}/' || n", 40, 0)
    insert_topics(setup, 10_000, f"'{parent}/' || n || '/temp'", 42, 4)
    observers = waiting(setup, f"observe /ps/{parent}/+/alarm --sessions 150")

    def work() -> list[str]:
        found = command(setup, "topic", "add", "load", f"{parent}-unrelated", "--ct", "0")
        # The broker hears of the change within a quarter of a second.
        time.sleep(0.3)
        return found + problems(setup.publish(f"{parent}/0/alarm", LAST), observers.report())

    yield work


@contextmanager
def handshakes(setup: Installation) -> Iterator[Work]:
    """200 devices at a time connect and leave."""
    yield lambda: problems(setup.start(f"handshake /ps --sessions 200 {timed(setup)}").report())


ALL: dict[str, Neighbour] = {
    "expiry": expiry,
    "registrations": registrations,
    "commands": commands,
    "removal": removal,
    "fan-out": fan_out,
    "wildcards": wildcards,
    "stream-listing": stream_listing,
    "policy": policy,
    "kafka-chains": kafka_chains,
    "crl": crl,
    "catch-up": catch_up,
    "handshakes": handshakes,
}
