import pytest

from beam_moments_pipelines.errors import UsageError


@pytest.mark.parametrize(
    ("text", "weight"),
    [("007", 7), (" 3 ", 3), ("+3", 3), ("3.0", 3), ("1e3", 1000), (str(2**63 - 1), 2**63 - 1)],
)
def test_whole_numbers(read, text, weight):
    assert read(f"user;n\na;0\na;{text}\n", weight="n").column("weight") == [0, weight]


@pytest.mark.parametrize("text", ["1.5", "1,000", "1.000", "0x10", "1_0", "NaN", "--1", 2**63])
def test_anything_else_is_rejected(read, text):
    reading = read(f"user;n\na;1\na;{text}\n", weight="n")
    assert (reading.column("weight"), reading.lines) == ([1], [3])


def test_a_huge_weight_is_rejected_with_a_short_reason(read):
    (reject,) = read("user;n\na;" + "1" * 100_000 + "x\n", weight="n").rejects
    assert len(reject.reason) < 200


def test_a_negative_weight_stops_the_run_unless_deletions_are_allowed(read):
    with pytest.raises(UsageError, match="line 3: the weight -2 is negative"):
        read("user,n\na,1\na,-2\n", weight="n")
    assert read("user,n\na,-2\n", weight="n", allow_negative=True).column("weight") == [-2]
