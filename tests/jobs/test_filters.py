"""`export --where` takes a condition as it is meant, or refuses it."""

import pyarrow as pa
import pytest

from iqa_dask.corpus.sources.shards.fields import as_column
from iqa_dask.database.connection import open_database
from iqa_dask.errors import UsageError
from iqa_dask.results.where.filter import Filter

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
        "width": [300, 100, 0],
        "height": [100, 200, 0],
        "odd name": ["it's", "", "ok"],
    }
)


def kept(text):
    slices = [TABLE.slice(0, 1), TABLE.slice(1)]
    with open_database() as database:
        rows = pa.concat_tables(Filter(text, TABLE.schema, lambda titles: slices, database).apply(slices))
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
        ("txt=x OR photo>50 and not poor and status=ok", [0, 2]),
        ("(txt='x' or photo>50) and w='1000'", [0]),
        ("not photo<50", [0]),
        ("photo is null or `odd name` is null", [1, 2]),
        ("`odd name` = 'it''s' and id is not null", [0]),
        (f"id in ({2**62 + 1}, 3) or status not in (ok, 'partial')", [1, 2]),
        ("aspect>2 or short_side*2 = height", [0, 1]),
        ("pixels is null", [2]),
        ("-(width - height)/2 >= 50, 40 > photo", [1]),
        ("photo / number > 0", [1]),
        ("percentile(photo) >= 70", [0]),
        ("number_percentile < 70 and txt<>x", [0, 1]),
    ],
)
def test_conditions(text, expected, logged):
    assert (kept(text), logged.text) == (expected, "")


@pytest.mark.parametrize(
    "text",
    [
        *(
            "txt=x or y",
            "txt=x&photo>1",
            "txt=x;w=90",
            "txt!=x photo>1",
            "txt=x,y",
            "txt=x*",
            "photo=>50",
            "photo>=nan",
        ),
        *(
            "40<photo<60",
            "status=okay",
            "status in (ok, okay)",
            "photo",
            "photo>1 and",
            "(photo>1",
            "txt+1>2",
            "txt='x",
        ),
        *("photo=null or poor", "read_text('/etc/passwd')>0", "photo>(select 1)", "percentile(txt)>1", "", "photo>txt"),
        *("(" * 500 + "poor" + ")" * 500, "not " * 500 + "poor", "1+" * 5000 + "1>0"),
    ],
    ids=lambda text: text[:30],
)
def test_what_cannot_be_parsed_is_refused(text):
    with pytest.raises(UsageError, match=r"has a mistake at (character \d+|its end)"):
        kept(text)


def test_a_mistake_is_shown_with_its_place_and_its_cure():
    with pytest.raises(
        UsageError, match=r"at character 14, 'aspetc<2'. Unknown column 'aspetc'; did you mean 'aspect'"
    ):
        kept("photo>50 and aspetc<2")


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
