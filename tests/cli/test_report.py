import importlib.util
import re
from pathlib import Path

import pytest

import beam_moments as bm
from beam_moments_pipelines.output.report import report
from beam_moments_pipelines.result import Result

MINUTE = 60_000_000


def minute(index, f2=1000, key=None, item="ann"):
    def near(value):
        return bm.Estimate(value, 0.9 * value, 1.1 * value, 0.95, 0.05 * value, False)

    estimates = {"F0": near(100), "F1": near(300), "F2": near(f2)}
    return Result(index * MINUTE, (index + 1) * MINUTE, key, estimates, [(item, near(f2**0.5))])


def series(page):
    return re.findall(r'data-series="(.*?)"', page)


def test_a_run_and_its_roll_up_chart_every_series(cli, samples):
    flags = "--item user --time time --window 30m --moments 3 --save-sketches s --report run.html"
    assert cli("run", samples / "events.csv", flags).status == 0
    assert series(Path("run.html").read_text()) == [
        "skew",
        "F0",
        "F1",
        "F2",
        "F3",
        "entropy",
        "share",
    ]
    assert cli("merge s --report total.html").status == 0
    total = Path("total.html").read_text()
    assert "2,400 events" in total
    assert "crawler-7" in total


def test_a_burst_is_named_only_when_there_is_one():
    calm = [minute(n, 1000 + 100 * n) for n in range(4)]
    assert "No window stands out" in report("t", calm)
    page = report("t", [*calm, minute(9, 22_500, item="bot")])
    assert "Burst from 1970-01-01 00:09:00 to 00:10:00 UTC: bot sent 50% of events" in page
    assert "skew was\n25.0, against 1.3" in page


def test_a_flood_that_leaves_no_other_item_is_a_burst_though_its_skew_is_1():
    def exactly(value):
        return bm.Estimate(value, value, value, 0.95, 0.0, True)

    estimates = {"F0": exactly(1), "F1": exactly(5000), "F2": exactly(5000**2)}
    flood = Result(2 * MINUTE, 3 * MINUTE, None, estimates, [("bot", exactly(5000))])
    assert "00:03:00 UTC: bot sent 100% of events" in report("t", [minute(0), minute(1), flood])


def test_users_text_is_escaped_everywhere():
    text = "<i>$\\frac$&\x1b"
    totals = [minute(0), minute(1), minute(2, 50_000, item=text)]
    page = report(text, totals, [minute(0, key=text)])
    assert "<i>" not in page
    assert "\x1b" not in page
    # The title twice, the verdict, the label in the chart, the top items and the key.
    assert page.count("&lt;i&gt;$\\frac$&amp;\\x1b") == 6


@pytest.mark.parametrize("minutes", [[0], [0, 1, 4_223_371_679]])
def test_one_window_and_the_year_9999_are_still_listed(minutes):
    results = [
        Result(n * MINUTE, (n + 1) * MINUTE, None, {"F2": minute(0).estimates["F2"]})
        for n in minutes
    ]
    assert report("t", results).count("<td>1,000 ") == len(minutes)


def test_without_matplotlib_it_says_how_to_get_it(cli, samples, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "matplotlib" else find(n, *a)
    )
    refusal = cli("run", samples / "events.csv", "--item user --report r.html").refusal
    assert "beam-moments[report]" in refusal
