"""What a file holds, apart from how it is written."""

import json
import subprocess

import imagecodecs
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_dask.images.inventory.fields import Field
from iqa_dask.images.inventory.inventory import NOT_UNDERSTOOD, Inventory, inventory_column, sketch_column
from tests.support import writers
from tests.support.commands import require
from tests.support.pictures import crop, encoded
from tests.support.tagging import FORMATS, box, exif, keywords, tagged, with_iptc, xmp

PIXELS = crop(0, 64, 64)
PLAIN = {
    **{form: tagged(PIXELS, form) for form in FORMATS},
    **{form: encoded(PIXELS, form) for form in ("GIF", "BMP", "PPM", "JPEG2000")},
    "progressive": encoded(PIXELS, "JPEG", progressive=True, restart_marker_blocks=2),
    "BigTIFF": writers.tiff(PIXELS, bigtiff=True, tile=(32, 32), byteorder=">"),
    "JXL": bytes(imagecodecs.jpegxl_encode(PIXELS, usecontainer=True)),
}


def contents(data):
    return {item.name for item in Inventory(data).items if item.role != "metadata" and item.name}


@pytest.mark.parametrize("form", PLAIN)
def test_a_plain_file_holds_only_its_picture_and_what_follows_it_is_content(form):
    assert (contents(PLAIN[form]), Inventory(PLAIN[form]).fields) == (set(), set())
    assert contents(PLAIN[form] + box(b"note", b"a secret")) - {NOT_UNDERSTOOD}


@pytest.mark.parametrize("form", FORMATS)
def test_tagging_leaves_the_payload_alone_and_is_recorded(form):
    file = tagged(
        PIXELS, form, exif({270: "Harbour"}, {36867: "2021:05:01 10:00:00", 37521: "250"}), xmp(keywords("a"))
    )
    assert sketch_column(Inventory(file)) == sketch_column(Inventory(PLAIN[form])) != b""
    record = json.loads(inventory_column(Inventory(file)))
    assert (record["says"], record["taken"]) == (["a capture time", "a caption", "keywords"], "2021-05-01 10:00:00.25")
    assert sum(size for role, _, size, _ in record["parts"] if role == "picture") == len(Inventory(file).payload)


def test_one_statement_is_one_field_in_any_standard_or_spelling():
    alternatives = '<dc:description><rdf:Alt><rdf:li xml:lang="x-default">Quay</rdf:li></rdf:Alt></dc:description>'
    files = [
        tagged(PIXELS, "JPEG", exif({270: "Quay "})),
        tagged(PIXELS, "JPEG", xmp=xmp(alternatives)),
        tagged(PIXELS, "JPEG", xmp=xmp(attributes='dc:description="Quay"')),
        with_iptc(PLAIN["JPEG"], 120, b"Quay"),
        writers.with_chunk(tagged(PIXELS, "PNG", exif({270: "Quay"})), b"tEXt", b"exif:ImageDescription\0Quay"),
        writers.with_chunk(PLAIN["PNG"], b"tEXt", b"Description\0Quay"),
    ]
    assert [Inventory(file).fields for file in files] == [{Field("ImageDescription", "Quay")}] * len(files)


def test_metadata_that_cannot_be_read_is_known_by_its_hash():
    one, other = (Inventory(tagged(PIXELS, "JPEG", xmp=xmp(keywords(word))[:-9])).fields for word in "ab")
    assert ([field.name for field in one], one == other) == (["unreadable XMP"], False)


@given(st.sampled_from(FORMATS[:4]), st.integers(0, 700), st.binary(min_size=1, max_size=4), st.booleans())
def test_any_damage_still_gives_an_inventory(form, place, noise, is_cut):
    file = tagged(PIXELS, form, exif({270: "Harbour"}, gps={1: "N"}), xmp(keywords("a")))
    damaged = file[:place] + noise + (b"" if is_cut else file[place + len(noise) :])
    assert set(json.loads(inventory_column(Inventory(damaged)))) == {"parts", "says", "taken"}


@pytest.mark.slow
def test_exiftool_only_adds_to_what_a_file_says(data, tmp_path):
    files = {file.name: file.read_bytes() for file in (data / "camera_files").iterdir()}
    files |= {f"a.{form}": PLAIN[form] for form in (*FORMATS, "GIF", "JXL")}
    files |= {"a.jp2": PLAIN["JPEG2000"], "a.dng": writers.dng(PIXELS)}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    tags = "-XMP:Rating=4", "-IPTC:Keywords+=harbour", "-EXIF:XPTitle=A title that moves the rest"
    subprocess.run([require("exiftool"), "-q", "-m", "-overwrite_original", *tags, tmp_path], check=True)
    for name, content in files.items():
        before, after = Inventory(content), Inventory((tmp_path / name).read_bytes())
        assert (name, before.fields - after.fields, after.values("Rating")) == (name, set(), ["4"])
        assert before.payload == after.payload, name
