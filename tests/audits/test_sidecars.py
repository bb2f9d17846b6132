"""The tree that `list --xmp` writes is copied over the archive, which must lose nothing by it."""

import shutil
from pathlib import Path

import pytest

from iqa_dask.audits.xmp import is_untouched, sidecar, with_additions
from iqa_dask.images.inventory.fields import Field
from iqa_dask.images.inventory.xmp_fields import xmp_fields
from tests.audits.archives import listed
from tests.support import writers
from tests.support.pictures import crop, encoded, save
from tests.support.tagging import FACE, keywords, xmp

pytestmark = pytest.mark.usefixtures("quickly")
EDITED = xmp(keywords("boat") + FACE.format("Ada"), 'xmp:Rating="5" crs:Exposure2012="+0.5" crs:Note="a&#xA;b"')


def said(file):
    return set(xmp_fields(Path(file).read_bytes()))


@pytest.mark.parametrize(
    "existing",
    [
        EDITED,
        b'<?xpacket begin="\xef\xbb\xbf"?>' + EDITED + b'  <?xpacket end="w"?>',
        EDITED.decode().encode("utf-16"),
        xmp("<xmp:Rating>-1</xmp:Rating><dc:subject>boat</dc:subject>"),
        xmp(attributes='xmp:Rating="2" dc:subject="boat"'),
    ],
)
def test_additions_keep_all_that_a_sidecar_says(existing):
    merged = with_additions(existing, 1, ["poor"])
    before, after = (
        set(xmp_fields(existing.decode("utf-16").encode() if b"\0" in existing else existing)),
        set(xmp_fields(merged)),
    )
    assert before <= after
    assert {field.value for field in after - before} == {"iqa-dask", "poor", "iqa-dask|poor", "iqa-dask/poor"}
    assert (with_additions(merged, 1, ["poor"]), is_untouched(merged)) == (merged, False)


def test_only_our_own_unchanged_sidecar_is_untouched():
    ours = sidecar(1, ["near duplicate", "R&D"])
    assert (is_untouched(ours), is_untouched(ours.replace(b'Rating="1"', b'Rating="4"'))) == (True, False)


@pytest.mark.slow
def test_copying_the_tree_over_the_archive_loses_nothing(archive, audit, cli):
    files = {
        "alone.dng": writers.dng(crop(0)),
        "alone.XMP": EDITED,
        "pair.dng": writers.dng(crop(1)),
        "pair.jpg": encoded(crop(1), "JPEG"),
        "rated.jpg": encoded(crop(2), "JPEG", xmp=EDITED),
        "broken.jpg": encoded(crop(3), "JPEG"),
        "broken.jpg.xmp": EDITED[:-20],
    }
    save(archive / "keeper.png", crop(4))
    audit()
    for name, content in files.items():
        (archive / name).write_bytes(content)
    save(archive / "copy.png", crop(4))
    audit()
    assert "broken.jpg gets no sidecar" in cli("list", "audits", "--finding", "new", "--xmp", "tree").err
    names = ["alone.XMP", "alone.dng.xmp", "copy.png.xmp", "pair.dng.xmp", "pair.jpg.xmp", "rated.jpg.xmp"]
    assert sorted(file.name for file in Path("tree").iterdir()) == names
    assert said("tree/alone.XMP") == said("tree/alone.dng.xmp") > set(xmp_fields(EDITED))
    assert {Field("Rating", "5"), Field("Keywords", "boat")} < said("tree/rated.jpg.xmp")

    shutil.copytree("tree", archive, dirs_exist_ok=True)
    audit()
    assert listed(cli, "duplicate") == ["copy.png"]
