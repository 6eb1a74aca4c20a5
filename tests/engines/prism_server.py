"""Prism, Beam's portable runner in Go, with Python workers."""

import contextlib
from pathlib import Path

from tests.engines import fetch
from tests.engines.service import Service, WorkerPool, free_port, require_isolation


class PrismServer(contextlib.ExitStack):
    """`with PrismServer(folder) as prism`, then `PipelineOptions(prism.args(...))`."""

    def __init__(self, folder):
        super().__init__()
        self.folder = Path(folder)
        self.job_port = free_port()

    def __enter__(self):
        require_isolation()
        command = [fetch.prism(), f"--job_port={self.job_port}", "--serve_http=false"]
        try:
            self.server = self.enter_context(Service(command, self.folder / "prism.log"))
            self.workers = self.enter_context(WorkerPool(self.folder))
            self.server.wait_for_port(self.job_port)
            self.workers.wait_for_port(self.workers.port)
        except BaseException:
            self.close()
            raise
        return self

    def args(self, streaming=False, **options):
        """Pipeline flags for a job on this server; each keyword becomes `--name=value`."""
        return [
            "--runner=PrismRunner",
            f"--job_endpoint=127.0.0.1:{self.job_port}",
            "--job_server_timeout=300",
            *self.workers.args(),
            *["--streaming"] * streaming,
            *(f"--{name}={value}" for name, value in options.items()),
        ]
