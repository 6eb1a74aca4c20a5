"""Kafka → Flink → results, on this machine: `make demo-flink`.

Ten minutes of traffic are played into a topic at twenty times their speed, and `beam-moments
stream` prints each minute as it closes.
"""

import contextlib
import json
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from beam_moments_pipelines.traffic import Traffic
from tests.engines.flink_cluster import FlinkCluster
from tests.engines.kafka_broker import expansion_service, kafka_broker
from tests.engines.service import PATIENCE, wait_until

START = 1_767_268_800  # 2026-01-01 12:00 UTC
MINUTES = 10
SPEED = 20
PARTITIONS = 2


def play(broker, stop):
    traffic = Traffic(rate=100)
    # A few seconds more, so that the last minute is seen to end.
    for second in range(START, START + 60 * MINUTES + 10):
        records = [json.dumps(row, default=str) for row in traffic.second(second).to_pylist()]
        if second == START + 200:
            records.append('{"time": "half a record')
        for partition in range(PARTITIONS):
            broker.send("traffic", records[partition::PARTITIONS], partition)
        if stop.wait(1 / SPEED):
            return


def main():
    print("Starting Kafka and Flink on loopback...", flush=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        flink = stack.enter_context(FlinkCluster(folder))
        broker = stack.enter_context(kafka_broker(folder))
        args = [
            *("stream", "--kafka", broker.create("traffic", PARTITIONS)),
            *("--item", "user", "--time", "time", "--window", "1m", "--top", "1"),
            f"--expansion-service={stack.enter_context(expansion_service(folder))}",
            *("--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{flink.job_port}"),
            *(f"--flink_master=127.0.0.1:{flink.rest_port}", "--parallelism=2"),
        ]
        print("$ beam-moments", *args, flush=True)
        command = [sys.executable, "-m", "beam_moments_pipelines", *args]
        job = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0)
        stop = threading.Event()
        player = threading.Thread(target=play, args=(broker, stop))
        watchdog = threading.Timer(PATIENCE, job.kill)
        shown = 0
        try:
            watchdog.start()
            wait_until(lambda: flink.running_jobs() or job.poll() is not None, "the job to start")
            player.start()
            stack.callback(player.join)
            while shown <= MINUTES and (line := job.stdout.readline()):
                print(line, end="", flush=True)
                shown += 1
        finally:
            stop.set()
            job.send_signal(signal.SIGTERM)
            job.wait()
            watchdog.cancel()
    if shown <= MINUTES:
        sys.exit("The job ended before it had shown every minute.")
    print("At 12:06 one user sent a fifth of the events: F1 does not show it, F2 and F3 do.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
