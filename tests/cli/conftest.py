import json
from typing import NamedTuple

import pytest

from beam_moments_pipelines.cli.main import main
from tests.cli.samples import write_samples


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def refusal(self):
        """The message of a command that was refused as it should be: one line, status 2."""
        assert (self.status, self.out) == (2, ""), self.err
        (line,) = self.err.splitlines()
        assert line.startswith("beam-moments: ")
        return line


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty directory. Text is split at spaces."""
    monkeypatch.chdir(tmp_path)

    def run(*parts):
        argv = [word for part in parts for word in (part.split() if type(part) is str else [part])]
        status = main([str(word) for word in argv])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"))
