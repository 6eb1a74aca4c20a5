"""A line on the terminal that shows a long run is alive, and goes away when it ends."""

import shutil
import sys
import threading
import time

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.2


class Progress:
    """Use it in a ``with`` block. It writes nothing unless standard error is a terminal."""

    def __init__(self, total_bytes: int = 0) -> None:
        self._total_bytes = total_bytes
        self._rows = self._bytes = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def advance(self, rows: int, read_bytes: int) -> None:
        self._rows += rows
        self._bytes += read_bytes

    def line(self, seconds: float) -> str:
        clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
        if not self._rows:
            return f"{clock}  working"
        if not self._total_bytes:
            return f"{clock}  {self._rows:,} rows read"
        if self._bytes >= self._total_bytes:
            return f"{clock}  {self._rows:,} rows read, merging"
        return f"{clock}  {100 * self._bytes // self._total_bytes}%, {self._rows:,} rows read"

    def __enter__(self) -> "Progress":
        if sys.stderr.isatty():
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self._thread.ident is not None:
            self._thread.join()

    def _draw(self) -> None:
        started, widest = time.monotonic(), 0
        while not self._done.wait(_REDRAW_SECONDS if widest else _QUIET_SECONDS):
            line = self.line(time.monotonic() - started)[: shutil.get_terminal_size().columns - 3]
            widest = max(widest, len(line))
            print(f"\r{line:{widest}}", end="", file=sys.stderr, flush=True)
        if widest:
            # Two more, for the ^C that the terminal echoes.
            print(f"\r{'':{widest + 2}}\r", end="", file=sys.stderr, flush=True)
