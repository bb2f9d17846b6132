"""SPARQ and SSS against plain versions of their equations."""

import numpy as np
import pytest
from pytest import approx

import iqa_dask
from iqa_dask.metrics import sparq, sss
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.file import Model, shipped
from tests.support import twins
from tests.support.pictures import compressed, crop

REFERENCE = crop(3, 72, 88)
COPY = compressed(REFERENCE, 30)
GREYS = twins.grey(REFERENCE), twins.grey(COPY)


def test_sparq():
    atoms = sparq._prepare(Picture(REFERENCE).grey, sparq.Sparq()).dictionary.atoms.astype(float)
    assert iqa_dask.sparq(REFERENCE, COPY, salient=0.05) == approx(twins.sparq(*GREYS, atoms, 0.05), abs=1e-4)


def test_sparq_options():
    both_ways = iqa_dask.sparq(REFERENCE, COPY), iqa_dask.sparq(COPY, REFERENCE)
    assert iqa_dask.sparq(REFERENCE, COPY, symmetric=True) == approx(np.mean(both_ways))
    assert both_ways[0] == iqa_dask.sparq(REFERENCE, COPY)
    assert 0 < abs(iqa_dask.sparq(REFERENCE, COPY, seed=1) - both_ways[0]) < 0.05
    assert iqa_dask.sparq(REFERENCE, COPY, scale=2) > both_ways[0]


@pytest.mark.parametrize("constants", [(sss.LAYERS, sss.SIGMA, sss.C1, sss.C2), (8, 8.0, 0.1, 0.0)])
def test_sss(constants):
    """Without the atoms that nearly repeat another, between which single precision cannot choose."""
    atoms = shipped("sss").arrays["atoms"].astype(float)
    atoms = atoms[np.abs(np.triu(atoms @ atoms.T, 1)).max(axis=0) < 0.99]
    options = dict(zip(("layers", "sigma", "c1", "c2"), constants, strict=True))
    found = iqa_dask.sss(REFERENCE, COPY, model=Model("sss", {"atoms": atoms}), **options)
    assert found == approx(twins.sss(*GREYS, atoms, *constants), abs=1e-5)


def test_sss_can_learn_its_dictionary_from_the_reference():
    reference = crop(0, 256, 256)
    mild, harsh = (
        iqa_dask.sss(reference, compressed(reference, quality), dictionary="reference") for quality in (80, 10)
    )
    assert harsh < mild < 1
    assert mild != iqa_dask.sss(reference, compressed(reference, 80))
