"""What every registered metric promises."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import iqa_dask
from iqa_dask.metrics.registry import METRICS
from tests.support.cases import image
from tests.support.pictures import blurred, crop, noisy

FULL_REFERENCE = [name for name, kind in METRICS.items() if kind.about.needs_reference]


@pytest.fixture(autouse=True)
def _weights(request):
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("name") == "embedding":
        request.getfixturevalue("weights")


def score(name, reference, copy, **options):
    return getattr(iqa_dask, name)(*([reference] * (name in FULL_REFERENCE)), copy, **options)


@pytest.mark.parametrize("name", FULL_REFERENCE)
@settings(max_examples=3)
@given(number=st.integers(0, 50))
def test_identical_is_best_and_more_damage_is_worse(name, number):
    reference, sign = crop(number), 1 if METRICS[name].about.higher_is_better else -1
    for spoil, levels in ((blurred, (0.7, 1.5, 4)), (noisy, (4, 12, 30))):
        scores = [
            sign * score(name, reference, copy) for copy in (reference, *(spoil(reference, level) for level in levels))
        ]
        assert (np.diff(scores) < 0).all()


@pytest.mark.parametrize("name", METRICS)
@settings(max_examples=15)
@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 7, 8, 9, 11, 17, 41, 43, 163])] * 2),
    channels=st.sampled_from([(), (3,)]),
    fills=st.tuples(*[st.sampled_from([0, 128, 255, "noise", "saturated"])] * 2),
)
def test_odd_input_gives_a_number_or_a_reason(name, shape, channels, fills):
    noise = np.random.RandomState(0).randint(256, size=shape + channels).astype(np.uint8)
    arrays = [
        {"noise": noise, "saturated": noise // 128 * 255}.get(fill)
        if isinstance(fill, str)
        else np.full_like(noise, fill)
        for fill in fills
    ]
    try:
        assert not np.isnan(score(name, *arrays)).any()
    except iqa_dask.UsageError as error:
        assert min(shape) <= METRICS[name].about.smallest or "flat" in str(error)
        assert name in str(error)


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.parametrize("level", [0, 128, 255])
def test_constant_images(name, level):
    flat = np.full((170, 170, 3), level, np.uint8)
    if name in ("sparq", "sharpness"):
        with pytest.raises(iqa_dask.UsageError, match="flat"):
            score(name, flat, flat)
    else:
        assert not np.isnan([score(name, flat, flat), score(name, flat, crop(0, 170, 170))]).any()


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.slow
def test_types_and_layouts_agree_and_inputs_are_untouched(name):
    pair = crop(1, 171, 183), noisy(crop(1, 171, 183), 8)
    before, expected = [one.copy() for one in pair], score(name, *pair)
    assert score(name, *(one.astype(np.uint16) * 257 for one in pair)) == approx(expected, rel=1e-5)
    assert np.array_equal(score(name, *(one / 255 for one in pair), data_range=1), expected)
    assert np.array_equal(score(name, *map(np.asfortranarray, pair)), expected)
    assert np.array_equal(score(name, *(one.repeat(2, axis=1)[:, ::2] for one in pair)), expected)
    greys = [one[..., 1] for one in pair]
    assert score(name, *greys) == approx(score(name, *(np.dstack([one] * 3) for one in greys)), rel=1e-5)
    assert all(one.flags.writeable and (one == kept).all() for one, kept in zip(pair, before, strict=True))


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (np.zeros((200, 200)), {}, "data_range"),
        (np.zeros((200, 200), int), {}, "data_range"),
        (np.full((200, 200), np.nan), {"data_range": 1}, "NaN"),
        (np.full((200, 200), 200.0), {"data_range": 1}, "far outside"),
        (np.zeros((200, 200, 5), np.uint8), {}, "shape"),
        (np.zeros((0, 5), np.uint8), {}, "shape"),
    ],
)
def test_unusable_arrays_are_explained(array, options, words):
    for name in METRICS:
        with pytest.raises(iqa_dask.UsageError, match=words):
            score(name, array, array, **options)


def test_sizes_must_agree():
    with pytest.raises(iqa_dask.UsageError, match="resize"):
        iqa_dask.fsim(crop(0), crop(0)[1:])


def test_nferm_orders_blur_and_strong_noise():
    photograph = image("astronaut")
    for spoil, levels in ((blurred, (1, 2, 4, 8)), (noisy, (10, 20, 40))):
        assert (np.diff([iqa_dask.nferm(spoil(photograph, level)) for level in levels]) > 0).all()
    assert (
        iqa_dask.free_energy(blurred(photograph, 2))
        < iqa_dask.free_energy(photograph)
        < iqa_dask.free_energy(noisy(photograph, 8))
    )
