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
    """The records a second at which kcat reads the first ones, its start and its handshake included."""
    identity = server.workshop.fleet / "device-0000"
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
    """The median milliseconds of a full fetch from a random offset."""
    identity = server.workshop.fleet / "device-0000"
    context = ssl.create_default_context(cafile=identity / "ca.pem")
    context.load_cert_chain(identity / "cert.pem", identity / "key.pem")
    plain, times = socket.create_connection(("127.0.0.1", server.kafka_port)), []
    with context.wrap_socket(plain, server_hostname="localhost") as stream, stream.makefile("rb") as answers:
        for _ in range(FETCHES):
            offset = random.randrange(records - 10_000)
            # Fetch 4 with no client id and no wait, for partition 0 of one stream.
            request = struct.pack(">hhihiiiib", 1, 4, 0, -1, -1, 0, 1, FETCH_BYTES, 0)
            request += struct.pack(">ih3siiqi", 1, 3, b"log", 1, 0, offset, FETCH_BYTES)
            began = time.monotonic()
            stream.sendall(struct.pack(">i", len(request)) + request)
            answer = answers.read(int.from_bytes(answers.read(4)))
            times.append(time.monotonic() - began)
            if len(answer) < FETCH_BYTES // 2 or struct.unpack_from(">q", answer, 51) != (offset,):
                raise SystemExit("a fetch has not brought its records")
    return median(times) * 1000


def fill(site: Site, records: int) -> None:
    """Gives an empty stream records like those of the load generator, faster than publishing would."""
    now, size = int(time.time() * 1000), 64 + len("load/100") + len("device-0000") + 64
    site.sql(f"""
        INSERT INTO records
        SELECT id, n, {now}, 42, {size}, 'load/' || 100 + n % 128, 'device-0000', sha512(int8send(n))
        FROM partitions, generate_series(0, {records - 1}) n;
        UPDATE partitions SET next = {records}, bytes = {records * size}, oldest = {now}, newest = {now};
        UPDATE usage SET bytes = bytes + {records * size}""")
    # Or they would run beside the fetches.
    site.sql("VACUUM ANALYZE records")
    site.sql("CHECKPOINT")
