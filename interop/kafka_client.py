"""kafka-python with its default settings, as the tests drive it.

Usage: kafka_client.py HOST:PORT IDENTITY_DIR COMMAND STREAM [ARGUMENT]...
"""

import signal
import sys

from kafka import KafkaConsumer, KafkaProducer, TopicPartition, errors

address, identity, command, stream, *arguments = sys.argv[1:]
TLS = {
    "bootstrap_servers": address,
    "security_protocol": "SSL",
    "ssl_cafile": f"{identity}/ca.pem",
    "ssl_certfile": f"{identity}/cert.pem",
    "ssl_keyfile": f"{identity}/key.pem",
}


def consume(group: str) -> None:
    """Prints each record until SIGTERM. Whenever its positions change, it commits and prints them after
    "places".
    """
    stops = []
    shown = None
    signal.signal(signal.SIGTERM, lambda *_: stops.append(True))
    consumer = KafkaConsumer(stream, group_id=group, auto_offset_reset="earliest", **TLS)
    while not stops:
        for records in consumer.poll(200).values():
            for record in records:
                headers = " ".join(f"{name}:{value.decode()}" for name, value in record.headers)
                print("record", f"{record.key.decode()}={record.value.decode()}", headers, flush=True)
        positions = sorted((owned.partition, consumer.position(owned)) for owned in consumer.assignment())
        if positions != shown:
            consumer.commit_async()
            print("places", *(f"{partition}:{offset}" for partition, offset in positions), flush=True)
            shown = positions
    consumer.close()


def produce(*records: str) -> None:
    """Produces records written as COMPRESSION:KEY=VALUE, and prints the partition and offset or the error
    of each.
    """
    producers = {}
    for record in records:
        compression, pair = record.split(":", 1)
        if compression not in producers:
            producers[compression] = KafkaProducer(compression_type=compression or None, **TLS)
        key, value = pair.encode().split(b"=")
        try:
            sent = producers[compression].send(stream, value, key, [("ct", b"0")]).get(20)
            print(f"{sent.partition}:{sent.offset}")
        except errors.KafkaError as error:
            print(type(error).__name__)
    for producer in producers.values():
        producer.close()


def offsets(*times: str) -> None:
    """Prints partition 0's earliest and latest offset, and the offset for each time in milliseconds."""
    consumer = KafkaConsumer(**TLS)
    partition = TopicPartition(stream, 0)
    ends = [ask([partition])[partition] for ask in (consumer.beginning_offsets, consumer.end_offsets)]
    found = [consumer.offsets_for_times({partition: int(time)})[partition] for time in times]
    print(*ends, *(match and match.offset for match in found))
    consumer.close()


def transact() -> None:
    """Tries to begin transactions, which the broker refuses."""
    KafkaProducer(transactional_id="t", **TLS).init_transactions()


{"consume": consume, "produce": produce, "offsets": offsets, "transact": transact}[command](*arguments)
