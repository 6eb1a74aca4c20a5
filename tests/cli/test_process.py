"""What can be seen only from outside the process: imports, signals, pipes and the terminal."""

import json
import os
import select
import signal
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-m", "beam_moments_pipelines"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pseudo-terminals")


def test_help_and_flag_errors_do_not_wait_for_beam():
    script = """
import contextlib, sys
from beam_moments_pipelines.cli.main import main
for command in ("", "run", "stream", "merge", "demo"):
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
for flags in ("--epsilon 7", "--windw 1h", "--window 1h"):
    assert main(["run", "x", *flags.split()]) == 2
assert not {"apache_beam", "pyarrow", "numpy"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--save-sketches" in done.stdout


def test_two_worker_processes_are_as_quiet_and_give_the_same(cli, samples):
    flags = "--item user --time time --window 1h --moments 0,1,2 --format jsonl"
    files = [samples / "events.csv", samples / "events.parquet"]
    done = subprocess.run(
        [*COMMAND, "run", "--direct_num_workers", "2", *files, *flags.split()],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert list(map(json.loads, done.stdout.splitlines())) == cli("run", *files, flags).records


@posix
def test_a_closed_pipe_ends_it_silently(samples):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*COMMAND, "run", samples / "events.csv", "--item", "user"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, timeout=300)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


@posix
def test_a_terminal_shows_progress_and_ctrl_c_leaves_nothing_behind(tmp_path):
    (tmp_path / "tmp").mkdir()
    # Far more work than fits before the first progress line: 10,000 windows for each row.
    rows = "".join(f"{1_700_000_000 + 20_000 * n},ann\n" for n in range(1_000))
    (tmp_path / "in.csv").write_text(f"time,user\n{rows}")
    flags = "in.csv --item user --time time --window 10000s --slide 1s --output out.csv"
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [*COMMAND, "run", *flags.split()],
        cwd=tmp_path,
        stderr=terminal,
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        # A shell's background jobs, test runs among them, inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:

        def read_until(wanted):
            shown = b""
            while wanted not in shown:
                assert select.select([screen], [], [], 120)[0], shown
                shown += os.read(screen, 4096)
            return shown

        try:
            read_until(b"1,000 rows read")
            process.send_signal(signal.SIGINT)
            assert read_until(b"\n").endswith(b" \rbeam-moments: interrupted\r\n")
            assert process.wait(120) == 130
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["in.csv", "tmp"]


def test_a_quick_start_gives_the_same_without_what_it_leaves_out(cli, samples, tmp_path):
    script = """
import sys
from beam_moments_pipelines.cli.main import main
assert main() == 0
assert not {"pandas", "pymongo", "beartype", "requests", "yaml"} & set(sys.modules)
import httplib2.error, beartype.door, grpc.aio, yaml
assert grpc.aio.server and yaml.safe_load("1") == 1
assert httplib2.Http and beartype.door.is_subhint(bool, int)
"""
    flags = "--item user --key channel --time time --window 1h --moments 0,1,2 --format jsonl"
    command = [sys.executable, "-c", script, "run", samples / "events.csv", *flags.split()]
    done = subprocess.run([*command, "--save-sketches", tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    records = list(map(json.loads, done.stdout.splitlines()))
    assert records == cli("run", samples / "events.csv", flags).records
