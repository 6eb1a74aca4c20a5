"""`beam-moments run` and `merge` give on a real engine what they give embedded."""

import json

import pytest

from beam_moments_pipelines.cli.main import main
from tests.cli.samples import write_samples


@pytest.mark.parametrize("engine", ["prism", "flink"])
def test_run_and_merge_match_the_embedded_runner(engine, request, tmp_path, capsys):
    def command(*argv):
        status = main([*map(str, argv), "--format=jsonl"])
        out, err = capsys.readouterr()
        assert status == 0, err
        notes = [line for line in err.splitlines() if line.startswith("beam-moments: ")]
        return [json.loads(line) for line in out.splitlines()], notes

    events = write_samples(tmp_path) / "events.jsonl"
    events.write_text(events.read_text() + '{broken\n{"user": null}\n')
    flags = [events, "--item=user", "--key=channel", "--time=time", "--window=1h", "--top=1"]
    runner = request.getfixturevalue(engine).args()

    expected, notes = command("run", *flags)
    assert (len(expected), len(notes)) == (12, 3)
    assert command("run", *flags, "--save-sketches", tmp_path / "s", *runner) == (expected, notes)
    assert command("merge", tmp_path / "s", "--window=1h", *runner) == (expected, [])
