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
    """Prints each record, and its places whenever they change, until SIGTERM. It commits after each batch."""
    stops, shown = [], None
    signal.signal(signal.SIGTERM, lambda *_: stops.append(True))
    consumer = KafkaConsumer(stream, group_id=group, auto_offset_reset="earliest", **TLS)
    while not stops:
        for records in consumer.poll(200).values():
            for each in records:
                headers = " ".join(f"{name}:{value.decode()}" for name, value in each.headers)
                print("record", f"{each.key.decode()}={each.value.decode()}", headers, flush=True)
        places = sorted((each.partition, consumer.position(each)) for each in consumer.assignment())
        if places != shown:
            consumer.commit_async()
            print("places", *(f"{partition}:{offset}" for partition, offset in places), flush=True)
            shown = places
    consumer.close()


def produce(*records: str) -> None:
    """Each is COMPRESSION:KEY=VALUE. Prints its partition and offset, or its error."""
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
    """Prints partition 0's earliest and latest offset, and that for each time in milliseconds."""
    consumer, partition = KafkaConsumer(**TLS), TopicPartition(stream, 0)
    ends = [ask([partition])[partition] for ask in (consumer.beginning_offsets, consumer.end_offsets)]
    found = [consumer.offsets_for_times({partition: int(time)})[partition] for time in times]
    print(*ends, *(each and each.offset for each in found))
    consumer.close()


def transact() -> None:
    KafkaProducer(transactional_id="t", **TLS).init_transactions()


{"consume": consume, "produce": produce, "offsets": offsets, "transact": transact}[command](*arguments)
