"""The reader of Kafka against a real broker: its time, and what real clusters have."""

import contextlib
import json
import pickle
import time
import uuid

import pytest
from apache_beam.metrics.execution import MetricsContainer
from apache_beam.runners.worker import statesampler
from confluent_kafka import Producer

from beam_moments.sources import source_time
from beam_moments.sources.kafka.cluster import Cluster, ClusterError
from tests.engines.command import MIDNIGHT
from tests.engines.kafka_broker import PASSWORD
from tests.engines.kafka_reading import Reading, rows
from tests.engines.service import PATIENCE, wait_until
from tests.kafka.registry_server import schema_registry
from tests.kafka.serialising import avro, json_schema, message_classes, protobuf, record

IDLE = 0.3
NEVER = 3600


@pytest.fixture
def topic():
    return uuid.uuid4().hex


@pytest.fixture
def reading(broker, topic):
    with contextlib.ExitStack() as stack:

        def start(listener="PLAINTEXT", **keywords):
            found = Reading(broker.addresses[listener], topic, **{"idle": NEVER} | keywords)
            return stack.enter_context(contextlib.closing(found))

        yield start


def producer(broker, **settings):
    settings = {name.replace("_", "."): value for name, value in settings.items()}
    return Producer({"bootstrap.servers": broker.address, "log_level": 0, **settings})


@pytest.mark.parametrize("readers", [1, 2])
def test_a_backlog_that_is_read_unevenly_makes_no_row_late(
    broker, topic, reading, readers, monkeypatch
):
    broker.create(topic, 3)
    crowded = [number / 20 for number in range(20_000)]
    sender = producer(broker, batch_num_messages=100)
    for value in rows(crowded):
        sender.produce(topic, value, partition=0)
    sender.flush(PATIENCE)
    broker.send(topic, rows(range(0, 1000, 10)), 1)
    # A small queue that is seldom refilled keeps the crowded partition behind for many turns.
    slow = {"max.partition.fetch.bytes": 50_000, "queued.min.messages": 1}
    slow |= {"fetch.queue.backoff.ms": 100}
    # That alone is a race with the client's own thread. So a turn also ends with its first fetch.
    monkeypatch.setattr("beam_moments.sources.kafka.reader._TURN_BYTES", 0)
    found = reading(readers=readers, idle=0.001, options=slow).read(100)
    assert len(found.rows) < 20_000
    assert found.read(20_100).ids == sorted([*crowded, *range(0, 1000, 10)])
    assert found.behind == found.rejects == found.gaps == []
    found.until(lambda: found.watermark > 999.95)


def test_the_slowest_partition_holds_the_watermark_until_it_is_idle(broker, topic, reading):
    broker.create(topic, 2)
    broker.send(topic, rows(range(100)), 0)
    broker.send(topic, rows(range(50)), 1)
    patient = reading(out_of_order=5).read(150).go_on(2 * IDLE)
    assert 49 - 5 - 1 <= patient.watermark <= 49 - 5
    hasty = reading(positions=patient.positions, idle=IDLE)
    hasty.until(lambda: hasty.watermark > 100)
    assert hasty.watermark < 100 + 10


def test_a_reader_of_empty_partitions_holds_nobody_back(broker, topic, reading):
    broker.create(topic, 2)
    broker.send(topic, rows(range(100)), 0)
    found = reading(readers=2, idle=IDLE)
    found.until(lambda: found.watermark > 99)
    assert (len(found.positions), found.ids, found.behind) == (2, [*range(100)], [])


def test_time_stands_still_in_an_outage(broker, topic, reading, monkeypatch, caplog):
    monkeypatch.setattr(source_time, "RECONNECTING", 3 * source_time.SECOND)
    broker.create(topic, 2)
    for partition in (0, 1):
        broker.send(topic, rows(range(partition, 100, 2)), partition)
    found = reading(readers=2, idle=2, options={"group.id": topic}).read(100)
    before = found.watermark
    with broker.outage():
        assert found.go_on(3).watermark == before < 100
    assert "no window closes" in caplog.text
    for partition in (0, 1):
        broker.send(topic, rows(range(100 + partition, 200, 2)), partition)
    assert (found.read(200).ids, found.behind, found.gaps) == ([*range(200)], [], [])
    found.until(lambda: found.watermark > 190)


def test_one_wrong_time_closes_nothing(broker, topic, reading):
    broker.create(topic)
    today, century = round(time.time()) - MIDNIGHT, 100 * 365 * 86_400
    broker.send(topic, rows([*range(50), today, century]))
    found = reading(idle=IDLE, out_of_order=10).read(52).go_on(3 * IDLE)
    assert found.watermark < 60
    assert [(each.offset, "future" in each.reason) for each in found.rejects] == [(51, True)]


def test_each_record_is_a_row_or_is_handed_over_with_its_place(broker, topic, reading):
    broker.create(topic, 2)
    for partition in (0, 1):
        broker.send(topic, rows(range(100, 120)), partition)
    found = reading().read(40)
    pretty = json.dumps({"id": 120, "time": MIDNIGHT + 120}, indent=1).encode()
    bad = [b"{", b"[1]", b"\xff\xfe", b'{"id": 1}', b'{"id": 1, "time": "noon"}', pretty + pretty]
    broker.send(topic, [None, *bad, pretty, *rows([7])], 1)
    found.read(40 + len(bad) + 2)
    places = [(each.partition, each.offset, each.value) for each in found.rejects]
    assert places == [(1, offset, value) for offset, value in enumerate(bad, 21)]
    assert found.ids == sorted([7, *range(100, 121), *range(100, 120)])
    [late] = found.behind
    assert (late["source_partition"], late["source_offset"]) == (1, 28)
    assert [late["source_record"]] == rows([7])


def test_without_a_timestamp_the_records_own_time_serves(broker, topic, reading):
    broker.create(topic, config={"retention.ms": "-1"})
    sender = producer(broker)
    for second in range(40):
        sender.produce(topic, b'{"id": %d}' % second, timestamp=1000 * (MIDNIGHT + second))
    sender.flush(PATIENCE)
    found = reading(timestamp=None).read(40)
    assert [(row["id"], row["time"]) for row in found.rows] == [(n, n) for n in range(40)]
    assert 38 <= found.watermark <= 39


@pytest.mark.parametrize("readers", [1, 2])
def test_added_partitions_are_read_from_their_start(broker, topic, reading, readers):
    broker.create(topic, 2)
    latest = {"auto.offset.reset": "latest"}
    running = reading(readers=readers, options=latest).go_on(0.5)
    broker.grow(topic, 3)
    broker.send(topic, rows(range(20)), 2)
    assert running.read(20).ids == [*range(20)]
    running.close()
    broker.grow(topic, 4)
    broker.send(topic, rows(range(20, 40)), 3)
    resumed = reading(positions=running.positions, options=latest).read(20)
    assert (resumed.ids, running.gaps + resumed.gaps) == ([*range(20, 40)], [])


def test_a_turn_that_is_retried_gives_the_same_records(broker, topic, reading):
    broker.create(topic)
    broker.send(topic, rows(range(10)))
    found = reading().read(10)
    checkpoint = list(found.positions)
    broker.send(topic, rows(range(10, 20)))
    found.read(20).positions = checkpoint
    found._watermarks = [source_time.NO_TIME]
    assert found.read(30).ids == sorted([*range(20), *range(10, 20)])


def test_a_new_password_resumes_and_none_is_in_the_position(broker, topic, reading, caplog):
    """The user may read the topic and no more, so not the group that librdkafka insists on."""
    broker.create(topic)
    broker.allow("cy", "READ", topic)
    broker.allow("nobody", "READ", "beam-moments-no-group", "GROUP")
    login = {"security.protocol": "SASL_SSL", "ssl.ca.location": broker.folder / "ca.pem"}
    login |= {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "cy"}
    positions = None
    for start, password in [(0, "first-secret"), (10, "second-secret")]:
        broker.set_password("cy", password)
        broker.send(topic, rows(range(start, start + 10)))
        options = login | {"sasl.password": password}
        found = reading("SASL_SSL", positions=positions, options=options).read(10)
        assert found.ids == [*range(start, start + 10)]
        positions = found.positions
        assert b"secret" not in pickle.dumps(positions)
    assert "authoriz" not in caplog.text


def test_a_password_that_no_longer_works_is_named(broker, topic, reading, caplog):
    broker.create(topic)
    login = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
    login |= {"sasl.username": "ann", "sasl.password": "stale-secret"}
    found = reading("SASL_PLAINTEXT", options=login).until(lambda: caplog.text)
    assert "Invalid username or password" in caplog.text
    assert found.watermark < 0


def test_a_group_that_the_user_may_not_use_is_named(broker, topic):
    broker.create(topic)
    broker.allow("nobody", "READ", topic, "GROUP")
    login = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
    login |= {"sasl.username": "ann", "sasl.password": PASSWORD}
    servers = broker.addresses["SASL_PLAINTEXT"]
    assert Cluster(servers, login | {"group.id": "free"}).partitions(topic) == 1
    with pytest.raises(ClusterError, match=f"not authorised this user to use the group '{topic}'"):
        Cluster(servers, login | {"group.id": topic}).partitions(topic)


def test_the_wire_formats_through_a_registry_that_fails_for_a_while(broker, topic, reading):
    broker.create(topic)
    millis = {"type": "long", "logicalType": "timestamp-millis"}
    event = message_classes(
        """name: "e.proto" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
        message_type { name: "E" field { name: "id" number: 1 type: TYPE_INT64 }
          field { name: "time" number: 2 type_name: ".google.protobuf.Timestamp" } }"""
    )("E")
    with schema_registry() as server:
        values = protobuf(server, [event(id=0, time={"seconds": MIDNIGHT})])
        first, second = record("E", id="int", time=millis), record("E", time="long", id="long")
        values += avro(server, first, [{"id": 1, "time": 1000 * (MIDNIGHT + 1)}])
        values += avro(server, second, [{"id": 2, "time": MIDNIGHT + 2}])
        values += json_schema(server, [{"id": 3, "time": MIDNIGHT + 3}])
        broker.send(topic, [*values, *rows([4]), None, values[1][:-1]])
        server.failure, asked = 503, server.requests
        found = reading(schema_registry=server.url, idle=0.001)
        found.until(lambda: server.requests > asked + 2)
        assert (found.rows, found.rejects, found.watermark < 0) == ([], [], True)
        server.failure = None
        found.read(6)
    assert sorted((row["id"], row["time"]) for row in found.rows) == [(n, n) for n in range(5)]
    assert [(each.offset, each.value) for each in found.rejects] == [(6, values[1][:-1])]
    without = reading().read(6)
    assert without.ids == [4]
    assert all("Confluent's wire format" in each.reason for each in without.rejects)


def test_only_committed_transactions_count(broker, topic, reading):
    broker.create(topic)
    sender = producer(broker, transactional_id=topic)
    sender.init_transactions(PATIENCE)

    def begin(seconds):
        sender.begin_transaction()
        for value in rows(seconds):
            sender.produce(topic, value)
        sender.flush(PATIENCE)

    begin(range(20))
    sender.commit_transaction(PATIENCE)
    begin(range(500, 520))
    sender.abort_transaction(PATIENCE)
    begin(range(20, 40))
    found = reading(idle=IDLE, out_of_order=30).read(20).go_on(IDLE)
    assert found.ids == [*range(20)]
    sender.commit_transaction(PATIENCE)
    begin(range(600, 620))
    sender.abort_transaction(PATIENCE)
    # The topic ends in records and a marker that are never delivered, and is read all the same.
    found.read(40).until(lambda: found.watermark > 39 - 30 and not found.turns[0].lag)
    assert (found.ids, found.rejects, found.gaps) == ([*range(40)], [], [])


def test_an_open_transaction_holds_its_partition(broker, topic, reading):
    broker.create(topic)
    broker.send(topic, rows(range(20)))
    sender = producer(broker, transactional_id=topic)
    sender.init_transactions(PATIENCE)
    sender.begin_transaction()
    sender.produce(topic, *rows([19.5]))
    sender.flush(PATIENCE)
    found = reading(idle=IDLE).read(20).go_on(4 * IDLE)
    sender.commit_transaction(PATIENCE)
    assert found.read(21).behind == []


def test_a_compacted_topic_with_tombstones(broker, topic, reading):
    eager = {"segment.ms": "1", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    broker.create(topic, config={"cleanup.policy": "compact", **eager})
    sender, keyed = producer(broker), [(b"%d" % (n % 5), *rows([n])) for n in range(50)]
    for batch in (keyed, [(b"4", None)], [(b"last", *rows([50]))]):
        for key, value in batch:
            sender.produce(topic, value, key)
        sender.flush(PATIENCE)
        time.sleep(0.05)

    def compacted():
        found = reading(idle=IDLE)
        found.until(lambda: 50 in found.ids)
        return found.ids == [45, 46, 47, 48, 50] and found

    found = wait_until(compacted, "the topic to be compacted")
    found.until(lambda: found.watermark > 50)
    assert found.rejects == []


def test_every_compression(broker, topic, reading):
    broker.create(topic)
    for number, codec in enumerate(["gzip", "snappy", "lz4", "zstd", "none"]):
        sender = producer(broker, compression_type=codec, linger_ms=50)
        for value in rows(range(100 * number, 100 * number + 100)):
            sender.produce(topic, value)
        sender.flush(PATIENCE)
    assert reading().read(500).ids == [*range(500)]


def covers(gaps, seconds):
    return all(any(since < each < until for since, until in gaps) for each in seconds)


@pytest.mark.parametrize("kept", [40, 0])
def test_retention_that_overtakes_the_job_leaves_a_gap(broker, topic, reading, kept):
    broker.create(topic)
    broker.send(topic, rows(range(30)))
    stopped = reading().read(30)
    stopped.close()
    broker.send(topic, rows(range(30, 100)))
    broker.expire(topic, 100 - kept)
    found = reading(positions=stopped.positions).read(kept + 1)
    assert found.ids == [*range(100 - kept, 100)]
    assert covers(found.gaps, range(30, 100 - kept))
    assert not covers(found.gaps, [20])
    assert covers(found.gaps, [70]) == (not kept)
    assert [(each.partition, each.offset) for each in found.rejects] == [(0, 30)]


def test_a_group_shows_the_lag_and_a_new_start_marks_what_it_skips(broker, topic, reading):
    broker.create(topic, 2)
    group = {"group.id": topic}
    broker.send(topic, rows(range(50)), 0)
    broker.send(topic, rows(range(30)), 1)
    first = reading(options=group, out_of_order=5).read(80)
    first.until(lambda: [broker.committed(topic, topic, each) for each in (0, 1)] == [50, 30])
    assert first.gaps == []
    first.close()
    broker.send(topic, rows(range(50, 100)), 0)
    second = reading(options=group, out_of_order=5)
    second.turn()
    assert (second.turns[0].lag, second.turns[0].lag_bytes > 0) == (50, True)
    assert covers(second.gaps, range(50))
    assert not covers(second.gaps, [60])
    assert second.read(50).ids == [*range(50, 100)]
    assert second.turns[0].lag == 0


def test_the_lag_is_a_gauge(broker, topic, reading):
    broker.create(topic)
    broker.send(topic, rows(range(10)))
    sampler, metrics = statesampler.for_test(), MetricsContainer("read")
    try:
        with sampler.scoped_state("read", "process", metrics_container=metrics):
            reading().turn()
    finally:
        statesampler.set_current_tracker(None)
    gauges = metrics.get_cumulative().gauges
    assert {key.metric.name: data.value for key, data in gauges.items()} == {"lag_0": 10}


def test_nothing_is_committed_without_a_group(broker, topic, reading):
    broker.create(topic)
    broker.send(topic, rows(range(10)))
    reading().read(10).go_on(1.2).close()
    assert broker.committed("beam-moments-no-group", topic) < 0


def test_idle_readers_follow_a_partition_that_is_added_to_another(broker, topic, reading):
    broker.create(topic, 3)
    for partition in range(3):
        broker.send(topic, rows(range(partition, 300, 3)), partition)
    found = reading(readers=3, idle=IDLE)
    found.until(lambda: found.watermark > 300)
    broker.grow(topic, 4)
    broker.send(topic, rows(range(7200, 7500, 3)), 3)
    found.until(lambda: found.watermark > 7498)
    assert (len(found.rows), found.behind) == (400, [])
