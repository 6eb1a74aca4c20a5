"""Runs a bounded pipeline, embedded or on a named runner, and brings its output back."""

import contextlib
import json
import logging
import os
import secrets
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics.metric import MetricsFilter
from apache_beam.options import pipeline_options
from apache_beam.runners.runner import create_runner

from beam_moments_pipelines import filesystems
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.runners import startup
from beam_moments_pipelines.runners.workers import watched_workers

# Left to itself, DirectRunner starts by trying to download Prism.
_EMBEDDED = ("", "direct", "directrunner", "fnapi", "fnapirunner")


class Job:
    """A pipeline whose outputs come back through temporary files. Use it in a ``with`` block."""

    def __init__(self, beam_args: list[str]) -> None:
        options = pipeline_options.PipelineOptions(beam_args)
        startup.before_building(options)
        standard = options.view_as(pipeline_options.StandardOptions)
        direct = options.view_as(pipeline_options.DirectOptions)
        self._workers_chosen = any(flag.startswith("--direct_") for flag in beam_args)
        self._embedded = (standard.runner or "").lower() in _EMBEDDED
        if self._embedded:
            standard.runner = "FnApiRunner"
            if direct.direct_num_workers < 0:
                raise UsageError("--direct_num_workers must be 1 or more, or 0 for one a core")
            # Workers that are asked for are processes, so that their Python runs at once too.
            chosen = any(flag.startswith("--direct_running_mode") for flag in beam_args)
            if direct.direct_num_workers != 1 and not chosen:
                direct.direct_running_mode = "multi_processing"
        self.in_process = self._embedded and direct.direct_running_mode != "multi_processing"
        self._temp_location = options.view_as(pipeline_options.GoogleCloudOptions).temp_location
        self._cleanup = contextlib.ExitStack()
        self._result: Any = None
        try:
            runner = create_runner(standard.runner)
        except (ValueError, ImportError) as error:
            raise UsageError(f"--runner: {error}") from error
        try:
            with quiet(self._embedded):
                self.pipeline = beam.Pipeline(runner, options)
        except ValueError as error:
            raise UsageError(" ".join(str(error).split())) from error

    def __enter__(self) -> "Job":
        self._cleanup.enter_context(quiet(self._embedded))
        if self._temp_location:
            name = f"beam-moments-{secrets.token_hex(8)}"
            self._staging = FileSystems.join(self._temp_location, name, "")
            self._cleanup.callback(_remove, self._staging)
        else:
            directory = tempfile.TemporaryDirectory(
                prefix="beam-moments-", ignore_cleanup_errors=True
            )
            self._staging = self._cleanup.enter_context(directory)
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def collect(self, name: str, values: Any) -> None:
        """Arranges for `collected` to give the elements, which must be fit for JSON."""
        lines = values | f"Encode {name}" >> beam.Map(_encoded)
        prefix = FileSystems.join(self._staging, name)
        # With a first line, no file is empty, which on S3 it cannot be.
        write = (
            beam.ParDo(_Write(prefix))
            if self._embedded
            else beam.io.WriteToText(prefix, header=name)
        )
        lines | f"Collect {name}" >> write

    def use_cores(self, pieces: int) -> int | None:
        """Gives the embedded runner a thread for each core, unless flags have chosen its workers.

        Arrow, NumPy and the kernel release the GIL, and threads need not each import Beam.
        """
        if not self._embedded or self._workers_chosen:
            return None
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        threads = max(1, min(cores, pieces))
        self.pipeline.options.view_as(pipeline_options.DirectOptions).direct_num_workers = threads
        return threads

    def run(self) -> None:
        startup.before_running()
        with contextlib.ExitStack() as stack:
            if self._embedded:
                stack.enter_context(loopback_servers())
            if self._embedded and not self.in_process:
                stack.enter_context(watched_workers())
            self._result = self.pipeline.run()
            try:
                state = self._result.wait_until_finish()
            except KeyboardInterrupt:
                with contextlib.suppress(Exception):
                    self._result.cancel()
                raise
        if state not in (None, "DONE"):
            raise OSError(f"the job ended in the state {state}; see the runner's log")

    def collected(self, name: str) -> Iterator[Any]:
        found = filesystems.entries(self._staging)
        paths = [entry.path for entry in found if entry.name.startswith(f"{name}-")]
        if not paths and not self._embedded:
            raise UsageError(
                f"the workers' output is not in {self._staging}; "
                "give a --temp_location that they and this machine share"
            )
        for path in sorted(paths):
            with FileSystems.open(path) as file:
                file.readline()
                yield from map(json.loads, file)

    def counter(self, namespace: str, name: str) -> int:
        found = self._result.metrics().query(
            MetricsFilter().with_namespace(namespace).with_name(name)
        )
        return sum(counter.result or 0 for counter in found["counters"])


def _encoded(value: Any) -> str:
    return json.dumps(value)


class _Write(beam.DoFn):
    """Writes a file a bundle, in one step where `WriteToText` has a dozen to allow for retries."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self._prefix = prefix

    def start_bundle(self) -> None:
        self._file: Any = None

    def process(self, line: str) -> None:
        if self._file is None:
            self._file = FileSystems.create(f"{self._prefix}-{secrets.token_hex(8)}")
            self._file.write(b"\n")
        self._file.write(f"{line}\n".encode())

    def finish_bundle(self) -> None:
        if self._file is not None:
            self._file.close()


@contextlib.contextmanager
def quiet(enabled: bool = True) -> Iterator[None]:
    """Holds back Beam's logs and warnings. An error still arrives, as an exception."""
    before = logging.root.manager.disable
    with warnings.catch_warnings():
        if enabled:
            warnings.simplefilter("ignore")
            logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(before)


@contextlib.contextmanager
def loopback_servers() -> Iterator[None]:
    """Beam talks to local workers through servers on every interface; keep them to loopback."""
    make_server = grpc.server

    def loopback_server(*args: Any, **kwargs: Any) -> Any:
        server = make_server(*args, **kwargs)
        bind = server.add_insecure_port
        server.add_insecure_port = lambda address: bind(address.replace("[::]", "127.0.0.1"))
        return server

    grpc.server = loopback_server
    try:
        yield
    finally:
        grpc.server = make_server


def _remove(directory: str) -> None:
    with contextlib.suppress(OSError):
        FileSystems.delete([directory])
