"""`export --where` takes a condition as it is meant, or refuses it."""

import pyarrow as pa
import pytest

from iqa_dask.corpus.sources.shards.fields import as_column
from iqa_dask.errors import UsageError
from iqa_dask.results.filters import Filter

TABLE = pa.table(
    {
        "status": ["ok", "ok", "damaged"],
        "poor": [False, True, False],
        "photo": [60.0, 30.0, float("nan")],
        "txt": ["black and white", "a=1, b=2", "x"],
        "w": ["1000", "90", "unknown"],
        "date": ["2019-05-01", "2021-05-01", ""],
        "id": [2**62, 2**62 + 1, None],
        "number": [0, 1, 2],
    }
)


def kept(text):
    (rows,) = Filter(text, TABLE.schema, lambda: [TABLE]).apply([TABLE])
    return rows["number"].to_pylist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("photo!=30", [0]),
        ("txt=black and white", [0]),
        ("txt='a=1, b=2',photo<50", [1]),
        ("w>=256", [0]),
        ("date>=2020", [1]),
        (f"id={2**62 + 1}", [1]),
        ("id>0.5", [0, 1]),
        ("status=ok,poor=false", [0]),
    ],
)
def test_conditions(text, expected, logged):
    assert (kept(text), logged.text) == (expected, "")


@pytest.mark.parametrize(
    "text",
    [
        *("txt=x and photo>1", "txt=x AND photo>1", "txt='x' and w='90'", "txt=x or y", "txt=x&photo>1", "txt=x;w=90"),
        *("txt!=x photo>1", "txt=x,y", "txt=x*", "txt<>x", "photo=>50", "photo>=nan", "40<photo<60", "status=okay"),
    ],
)
def test_what_cannot_be_parsed_is_refused(text):
    with pytest.raises(UsageError):
        kept(text)


@pytest.mark.parametrize(("text", "warning"), [("poor=false", "add --where status=ok"), ("txt=y", "No row meets")])
def test_an_outcome_that_was_hardly_meant_is_a_warning(text, warning, logged):
    kept(text)
    assert warning in logged.text


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([256, "", None, "N/A", "90"], [256, None, None, None, 90]),
        ([0.5, 1, float("nan")], [0.5, 1.0, None]),
        ([2**64 - 1, 1], [2**64 - 1, 1]),
        ([2**62 + 1, 0.5], [str(2**62 + 1), "0.5"]),
        ([True, ""], [True, None]),
        (["007", "12"], ["007", "12"]),
        ([7, "007"], ["7", "007"]),
    ],
)
def test_fields_keep_their_values(values, expected):
    assert repr(as_column(values).to_pylist()) == repr(expected)
