"""Readers of the stream `log` through the Kafka listener."""

from __future__ import annotations

import random
import socket
import ssl
import struct
import subprocess
import time
from statistics import median

from servers import Server, Site

FETCHES = 100
FETCH_BYTES = 1 << 20


def catch_up(server: Server, records: int) -> float:
    """Returns the rate at which kcat reads the first `records` records, its start and handshake included."""
    identity = server.testbed.fleet / "device-0000"
    command = ["kcat", "-C", "-b", f"127.0.0.1:{server.kafka_port}", "-t", "log", "-o", "beginning", "-q"]
    command += ["-c", str(records), "-f", "%o\n", "-X", "security.protocol=SSL"]
    for name, file in [("ca", "ca.pem"), ("certificate", "cert.pem"), ("key", "key.pem")]:
        command += ["-X", f"ssl.{name}.location={identity / file}"]
    began = time.monotonic()
    printed = subprocess.check_output(command, timeout=300)
    took = time.monotonic() - began
    if list(map(int, printed.split())) != list(range(records)):
        raise SystemExit("kcat has not read each record once and in order")
    return records / took


def fetch_time(server: Server, records: int) -> float:
    """Returns the median time in milliseconds of a full fetch from a random offset."""
    identity = server.testbed.fleet / "device-0000"
    context = ssl.create_default_context(cafile=identity / "ca.pem")
    context.load_cert_chain(identity / "cert.pem", identity / "key.pem")
    plain = socket.create_connection(("127.0.0.1", server.kafka_port))
    times = []
    with context.wrap_socket(plain, server_hostname="localhost") as stream, stream.makefile("rb") as answers:
        for _ in range(FETCHES):
            offset = random.randrange(records - 10_000)
            # This is a Fetch request of version 4 for partition 0, with no client id and no wait.
            request = struct.pack(">hhihiiiib", 1, 4, 0, -1, -1, 0, 1, FETCH_BYTES, 0)
            request += struct.pack(">ih3siiqi", 1, 3, b"log", 1, 0, offset, FETCH_BYTES)
            began = time.monotonic()
            stream.sendall(struct.pack(">i", len(request)) + request)
            answer = answers.read(int.from_bytes(answers.read(4)))
            times.append(time.monotonic() - began)
            # The first batch's base offset is at byte 51 of the response.
            if len(answer) < FETCH_BYTES // 2 or struct.unpack_from(">q", answer, 51) != (offset,):
                raise SystemExit("a fetch has not brought its records")
    return median(times) * 1000


def fill(site: Site, records: int) -> None:
    """Inserts records like the load generator's into an empty stream by SQL, which is faster than
    publishing.
    """
    now, size = int(time.time() * 1000), 64 + len("load/100") + len("device-0000") + 64
    site.sql(f"""
        INSERT INTO records
        SELECT id, n, {now}, 42, {size}, 'load/' || 100 + n % 128, 'device-0000', sha512(int8send(n))
        FROM partitions, generate_series(0, {records - 1}) n;
        UPDATE partitions SET next = {records}, bytes = {records * size}, oldest = {now}, newest = {now};
        UPDATE usage SET bytes = bytes + {records * size}""")
    # PostgreSQL would otherwise vacuum and checkpoint by itself, during the measured fetches.
    site.sql("VACUUM ANALYZE records")
    site.sql("CHECKPOINT")
