import csv
import io
import json
import unicodedata

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iqa_dask
from iqa_dask import UsageError
from iqa_dask.tables import attributes
from tests.support.corpora import listed
from tests.support.pictures import crop, save

ROWS = [
    ["image", "reference", "mos", "batch"],
    ["sub/café.png", "r.png", 4.5, "007"],
    ["001", "r.png", 3.25, "NA"],
    ["NA", "r.png", 1.5, "x"],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def workbook():
    book = openpyxl.Workbook()
    for row in [["Ratings, spring"], [], *ROWS]:
        book.active.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def parquet():
    pq.write_table(pa.table({title: values for title, *values in zip(*ROWS, strict=True)}), out := io.BytesIO())
    return out.getvalue()


FORMS = {
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.tsv": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows.csv": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "german.csv": CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25").encode(),
    "untidy.csv": CLEAN.replace("image,reference,mos", " Image , REFERENCE,MOS ")
    .replace(",r.png", " , r.png")
    .encode(),
    "titled.csv": ("Ratings of the spring study,,,\n\n" + CLEAN.replace("\n", ",,\n,,,\n")).encode(),
    "kadid.csv": CLEAN.replace("image,reference", "dist_img,ref_img").encode(),
    "pipal.csv": CLEAN.replace("image,reference", "dist_name,ref_name").encode(),
    "spaq.csv": CLEAN.replace("image,", "Image Name,").encode(),
    "paths.csv": CLEAN.replace("image,", "path,").encode(),
    "lines.jsonl": "".join(json.dumps(dict(zip(ROWS[0], row, strict=True))) + "\n" for row in ROWS[1:]).encode(),
    "book.xlsx": workbook(),
    "table.parquet": parquet(),
}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("sub/café.png", "001", "NA", "r.png"):
        (tmp_path / name).write_bytes(b"x")

    def read(content, name="m.csv", **selection):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return listed(tmp_path / name, **selection)

    return read


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.slow
def test_every_form_reads_like_the_clean_file(name, read):
    clean, found = read(CLEAN), read(FORMS[name], name)
    assert (found.rows.to_pylist(), found.carried.to_pylist()) == (clean.rows.to_pylist(), clean.carried.to_pylist())
    assert clean.rows["image"].to_pylist() == ["sub/café.png", "001", "NA"]
    assert clean.rows["status"].null_count == 3
    assert clean.carried.to_pylist()[0] == {"opinion": 4.5, "mos": 4.5, "batch": "007"}


def test_a_plain_list_with_absolute_and_absent_paths(read, tmp_path):
    corpus = read(f"r.png\r\n\r\n{tmp_path}/001\r\ngone.png\r\n", "list.txt")
    assert corpus.rows["status"].to_pylist() == [None, None, "missing"]
    assert not corpus.has_references


@pytest.mark.parametrize(
    ("title", "selection", "direction"),
    [
        ("mos", {}, "higher"),
        ("DMOS", {}, "lower"),
        ("dmos", {"opinion_direction": "higher"}, "higher"),
        ("stars", {"columns": {"opinion": "stars"}}, "higher"),
    ],
)
def test_the_direction_of_opinions(title, selection, direction, read):
    assert attributes(read(CLEAN.replace("mos", title), **selection).carried.field("opinion")) == {
        "direction": direction
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.25", "good"), "Line 3 .* 'good' as mos"),
        (CLEAN.replace("3.25", "3,25"), "Line 3 .* 5 cells"),
        (CLEAN.replace("001", '"001'), "Line 3 .* never closed"),
        (CLEAN.replace("001", ""), "Line 3 .* names no image"),
        (CLEAN.replace("batch", "dmos"), "both 'mos' and 'dmos'"),
        (CLEAN.replace("batch", "mos"), "two columns named 'mos'"),
        (CLEAN.replace("image", "picture"), "--column"),
        ("", "empty"),
        ("image,mos\n", "a header but no rows"),
    ],
)
def test_what_is_ambiguous_is_named(content, message, read):
    with pytest.raises(UsageError, match=message):
        read(content)


@given(
    names=st.lists(st.text("aé0 ,;\"'#%+?[]日", min_size=1, max_size=8).map("p{}.png".format), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
@pytest.mark.slow
def test_any_names_come_back_as_written(names, separator, encoding, ending, read):
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=ending).writerows(
        [["image", "mos"], *([name, 1] for name in names)]
    )
    assert read(out.getvalue().encode(encoding)).rows["image"].to_pylist() == names


@pytest.mark.parametrize("name", ["bom.csv", "utf16.tsv", "lines.jsonl", "book.xlsx", "table.parquet"])
@given(place=st.floats(0, 1), filler=st.binary(max_size=4), cut=st.booleans())
@pytest.mark.slow
def test_an_altered_manifest_gives_rows_or_a_clear_error(name, place, filler, cut, read):
    at = int(place * len(FORMS[name]))
    try:
        assert len(read(FORMS[name][:at] + filler + (b"" if cut else FORMS[name][at + 1 :]), name).rows)
    except UsageError as error:
        assert name in str(error)


def test_tid_as_downloaded(tmp_path):
    for name in ("distorted_images/i01_01_1.bmp", "distorted_images/I01_02_1.BMP", "reference_images/I01.BMP"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"x")
    (tmp_path / "mos_with_names.txt").write_bytes(b"5.51429 I01_01_1.bmp\r\n4.5 i01_02_1.bmp\r\n3 i01_03_1.bmp\r\n")
    corpus = listed(tmp_path)
    assert corpus.rows["status"].to_pylist() == [None, None, "missing"]
    assert set(corpus.rows["reference"].to_pylist()) == {"reference_images/I01.BMP"}
    assert corpus.carried.select(["opinion", "distortion"]).to_pylist()[0] == {"opinion": 5.51429, "distortion": "01"}


@pytest.mark.parametrize(("on_disk", "written"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_may_be_composed_or_not(on_disk, written, tmp_path, client):
    save(tmp_path / unicodedata.normalize(on_disk, "café.png"), crop(0, 16, 16))
    (tmp_path / "list.txt").write_text(unicodedata.normalize(written, "café.png"))
    results = iqa_dask.score(tmp_path / "list.txt", metrics="free_energy", client=client)
    assert (results.status.item(), results.image.item()) == ("ok", unicodedata.normalize(written, "café.png"))


@pytest.mark.parametrize(
    ("command", "name", "content", "words"),
    [
        ("score --out out", "m.csv", "image\ncafé.png\n".encode() + b"na\xefve.png\n", "line 3 has a byte"),
        ("score --out out", "m.jsonl", b'// exported\n{"image": "a.png"}\n', "Line 1"),
        ("score --out out", "m.jsonl", b"", "is empty"),
        ("evaluate", "m.csv", b"image,psnr,mos\na,20,1\nb,30,2\nc,40,4\nTotal,90,7\n", "Line 5"),
    ],
)
def test_lines_that_would_be_misread_are_named(command, name, content, words, tmp_path, cli):
    (tmp_path / name).write_bytes(content)
    assert words in cli.refusal(*command.split(), name)
