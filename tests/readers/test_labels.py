import uuid
from datetime import date
from decimal import Decimal

import pyarrow as pa
import pytest

from beam_moments_pipelines.readers.labels import with_plain_labels

ID = uuid.UUID(int=7)


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array([1.5, 1.0, float("nan"), -0.0, 1.0]), [1.5, 1, "nan", 0, 1]),
        (pa.array([Decimal("1.50"), Decimal("2.00")]), ["1.50", 2]),
        (pa.array([b"a", b"b", b"a"]).dictionary_encode(), ["a", "b", "a"]),
        (pa.array([date(2020, 1, 2)]), ["2020-01-02"]),
        (pa.array([1], pa.timestamp("s", "+01:00")), ["1970-01-01T00:00:01+00:00"]),
        (
            pa.array([1, 1000], pa.timestamp("ns")),
            ["1970-01-01 00:00:00.000000001", "1970-01-01T00:00:00.000001"],
        ),
        (pa.array([ID.bytes] * 2, pa.uuid()), [str(ID)] * 2),
    ],
)
def test_every_row_keeps_its_key_in_the_form_that_is_printed(column, keys):
    batches = with_plain_labels(pa.record_batch({"item": range(len(keys)), "key": column}))
    rows = sorted((row["item"], repr(row["key"])) for part in batches for row in part.to_pylist())
    assert rows == list(enumerate(map(repr, keys)))
