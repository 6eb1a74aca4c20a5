"""Runs an endless job until it fails or is told to stop, and leaves nothing running."""

import contextlib
import logging
import re
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from beam_moments_pipelines.errors import UsageError, usage_message
from beam_moments_pipelines.live import console
from beam_moments_pipelines.live.engine import Engine

_CANCEL_SECONDS = 20
_EXCEPTION = re.compile(r"^(?:Caused by: )?([\w.$]+(?:Exception|Error): .*)", re.MULTILINE)


class Supervisor(logging.Handler):
    """Takes over the process's signals and logging, so it is for a program's last act.

    Beam's threads go on logging about a cancelled job until the process has ended. Of all Beam's
    logs only the failures of workers are shown, one line each.
    """

    def __init__(self, engine: Engine) -> None:
        super().__init__(logging.ERROR)
        self._engine = engine
        self._stopping = False
        self._failures: list[BaseException] = []

    def run(self, build: Callable[[], Any]) -> None:
        """Runs the pipeline that ``build`` gives, until Ctrl-C or SIGTERM."""
        shown = console.current = console.Console()
        logging.root.handlers = [self]
        logging.captureWarnings(True)
        threading.excepthook = lambda failure: None
        result = self._submit(build)
        waiter = threading.Thread(target=self._wait, args=(result,), daemon=True)
        waiter.start()
        while not (self._stopping or self._failures or shown.output_closed):
            waiter.join(0.2)
        # A terminal's Ctrl-C also reaches an engine that Beam started, which is no failure.
        failure = None if self._stopping else next(iter(self._failures), None)
        shown.stopped = True
        cancelled = _cancel(result) or not self._engine.outlives_command
        if failure is not None:
            raise _explained(failure) from failure
        if not cancelled:
            raise OSError("the engine did not confirm that the job is cancelled; check it there")
        if shown.output_closed:
            raise BrokenPipeError
        totals = f"; {shown.summary()}" if self._engine.in_process else ""
        print(f"beam-moments: stopped{totals}", file=sys.stderr)

    def _submit(self, build: Callable[[], Any]) -> Any:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            pipeline = build()
            if self._engine.outlives_command:
                # An interruption in mid-submission could leave a job running unseen.
                self._catch_signals()
            result = pipeline.run()
        except RuntimeError as error:
            raise _explained(error) from error
        # This also replaces Beam's handler, which stops its job server before the job.
        self._catch_signals()
        return result

    def _catch_signals(self) -> None:
        def stop(number: int, frame: Any) -> None:
            self._stopping = True

        signal.signal(signal.SIGINT, stop)
        signal.signal(signal.SIGTERM, stop)

    def _wait(self, result: Any) -> None:
        try:
            result.wait_until_finish()
            self._failures.append(RuntimeError("it ended, though its source is endless"))
        except Exception as error:
            self._failures.append(error)

    def emit(self, record: logging.LogRecord) -> None:
        error = RuntimeError(self.format(record))
        if usage_message(error):
            # The engine would retry for ever what no retry can mend.
            self._failures.append(error)
        elif record.getMessage().startswith("Error processing instruction"):
            console.current.warn("worker", f"a worker failed: {_first_cause(error)}")


def _cancel(result: Any) -> bool:
    done = threading.Event()

    def cancel() -> None:
        with contextlib.suppress(Exception):
            result.cancel()
            done.set()

    thread = threading.Thread(target=cancel, daemon=True)
    thread.start()
    thread.join(_CANCEL_SECONDS)
    return done.is_set()


def _first_cause(error: BaseException) -> str:
    # A traceback from Java or from a worker comes as one string.
    causes: list[str] = _EXCEPTION.findall(str(error))
    return causes[-1] if causes else " ".join(str(error).split())


def _explained(error: BaseException) -> Exception:
    message = usage_message(error)
    return UsageError(message) if message else OSError(f"the job failed: {_first_cause(error)}")
