"""Its numbers, and the verdicts that rest on them."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from pytest import approx

import iqa_dask
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.ssimulacra2 import Ssimulacra2
from tests.support import copies, expected, twins
from tests.support.cases import image
from tests.support.pictures import column, compressed, crop, encoded, noisy, save


def judged(reference, copy):
    return Ssimulacra2().score(Picture(reference), Picture(copy))


@pytest.mark.parametrize(("photo", "distortion"), expected.SSIMULACRA2)
def test_the_authors_values(photo, distortion):
    found = iqa_dask.ssimulacra2(image(photo), image(photo, distortion))
    assert found == approx(expected.SSIMULACRA2[photo, distortion], abs=0.1)


@pytest.mark.parametrize("shape", [(8, 8), (9, 40), (15, 17), (33, 31), (57, 130), (112, 113), (129, 200), (271, 290)])
@pytest.mark.parametrize("quality", [10, 98])
def test_the_twin_at_every_number_of_scales(shape, quality):
    reference = crop(1, *shape)
    copy = compressed(reference, quality)
    assert iqa_dask.ssimulacra2(reference, copy) == approx(twins.ssimulacra2(reference, copy), abs=0.02)


def test_16_bits_keep_their_precision():
    reference = crop(0).astype(np.uint16) * 256
    copy = reference + np.random.default_rng(0).integers(100, size=reference.shape, dtype=np.uint16)
    found = iqa_dask.ssimulacra2(reference, copy)
    assert found == approx(twins.ssimulacra2(reference / 257, copy / 257), abs=0.02)
    assert 85 < found < 99
    assert iqa_dask.ssimulacra2(reference, reference.copy()) == 100


def test_the_map_is_where_the_damage_is():
    loss = Ssimulacra2().loss_map(Picture(image("coffee")), Picture(copies.with_hole(image("coffee"))))
    assert loss.shape == (400, 600)
    assert loss[150:220, 220:330].min() > 0.5 > 0.01 > loss[:, 550:].max()


@pytest.mark.parametrize(
    ("cause", "spoil"), [(cause, spoil) for cause, ways in copies.FAULTS.items() for spoil in ways]
)
def test_a_plain_cause_is_named(cause, spoil):
    assert judged(image("astronaut"), copies.faulty(image("astronaut"), spoil)).note == cause


def test_the_gate_fails_what_is_spoiled_and_passes_what_is_clean(tmp_path, client):
    banner = Image.new("RGB", (900, 200), "white")
    ImageDraw.Draw(banner).text((30, 60), "Winter sale: 40% off", "navy", ImageFont.load_default(72))
    photograph = image("astronaut")
    files = {
        "photo_jpeg15.jpg": copies.encoded_as(photograph, "jpeg", 15),
        "photo_avif10.avif": copies.encoded_as(photograph, "avif", 10),
        "photo_hole.png": encoded(copies.with_hole(photograph)),
        "photo_swapped.png": encoded(photograph[..., ::-1].copy()),
        "photo_jpeg90.jpg": copies.encoded_as(photograph, "jpeg", 90),
        "banner_jpeg90.jpg": encoded(banner, "JPEG", quality=90),
    }
    save(tmp_path / "masters/photo.png", photograph)
    save(tmp_path / "masters/banner.png", np.asarray(banner))
    (tmp_path / "copies").mkdir()
    for name, data in files.items():
        (tmp_path / "copies" / name).write_bytes(data)
    job = {"reference": tmp_path / "masters", "match": "(.+)_", "client": client}
    results = iqa_dask.score(tmp_path / "copies", fail_on="poor>0", **job)
    assert [column(results, "poor")[name] for name in files] == [True, True, True, True, False, False]
    causes = ["compression", "compression", "damaged region", "colour shift", "", ""]
    assert [column(results, "ssimulacra2_causes")[name] for name in files] == causes
    assert results.attrs["breaches"] == ["poor>0: 4 of 6 (66.7%)"]
    assert iqa_dask.score(tmp_path / "copies", metrics="ssimulacra2", poor_below=99, **job).poor.all()


@pytest.mark.slow
@pytest.mark.parametrize("tile_above", [10**8, 40_000])
def test_a_lost_profile_and_a_lost_rotation_say_so(tile_above, tmp_path, client):
    masters, made, photograph = tmp_path / "masters", tmp_path / "copies", image("coffee")
    save(made / "converted.jpg", photograph, quality=92)
    save(made / "sideways.jpg", photograph, quality=92)
    save(made / "upside-down.jpg", photograph, quality=92)
    for name, orientation in (("sideways", 6), ("upside-down", 3)):
        (exif := Image.Exif())[274] = orientation
        save(masters / f"{name}.jpg", photograph, quality=98, exif=exif)
    tagged, untagged = copies.in_wide_gamut(photograph, "Display P3")
    for file, data in {
        masters / "stripped.png": tagged,
        masters / "converted.png": tagged,
        made / "stripped.jpg": untagged,
    }.items():
        file.write_bytes(data)
    results = iqa_dask.score(made, reference=masters, metrics="ssimulacra2", tile_above=tile_above, client=client)
    assert results.ssimulacra2_causes.values.tolist() == ["", "", "lost colour profile", "lost rotation"]
    assert "lost its rotation" in column(results, "reason")["sideways.jpg"]


@pytest.mark.slow
def test_tiles_change_neither_score_nor_cause(tmp_path, client):
    reference = np.vstack([image("astronaut"), image("astronaut")[:333, ::-1]])[:, :301]
    master, copy = save(tmp_path / "a.png", reference), save(tmp_path / "b.png", noisy(compressed(reference, 20), 1))
    results = iqa_dask.score(copy, reference=master, metrics="ssimulacra2", tile_above=20_000, client=client)
    whole = judged(reference, np.asarray(Image.open(copy)))
    assert (results.ssimulacra2.item(), results.ssimulacra2_causes.item()) == (whole.value, "compression")
