"""The tables that free a selector's steps from n, against plain sums over pairs."""

import jax
import numpy as np
import pytest
from cases import cast, circle, draw, paper_mixture
from numpy.testing import assert_allclose

import jdirlin as jd
from jdirlin._densities.preparation import subsample
from jdirlin._densities.sample import Sample
from jdirlin._sums.separations import tabulate_pairs, with_diagonal
from jdirlin._sums.spectrum import is_resolved, tabulate_spectrum

N = 300
WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(N))


def sample(q, p):
    x, z = draw(paper_mixture(max(q, 1)), N)
    x[:2] = np.eye(x.shape[1])[-1] * [[1], [-1]]  # The poles
    return jd.Points(x if q else None, z[:, None] - 1 if p else None), jd.Bandwidth(
        0.1 if q else None, np.array([0.2]) if p else None
    )


def check(table, data, widths):
    chord2 = 0 if data.x is None else np.sum((data.x[:, None] - data.x) ** 2, axis=-1) / widths.h**2
    gap2 = 0 if data.z is None else ((data.z - data.z.T) / widths.g) ** 2
    total = table.mass
    if data.z is not None:
        total = total @ np.exp(-((table.gaps / widths.g) ** 2) / 4)
    if data.x is not None:
        total = total @ np.exp(-table.chord2 / widths.h**2 / 4)
    assert_allclose(total, WEIGHTS @ np.exp(-(chord2 + gap2) / 4) @ WEIGHTS, rtol=1e-4)


@pytest.mark.parametrize(("q", "p"), [(0, 1), (1, 0), (1, 1), (2, 0), (2, 1)])
def test_spectrum(q, p):
    data, widths = sample(q, p)
    check(jax.jit(tabulate_spectrum)(*cast((data, WEIGHTS, widths), np.float32)), data, widths)


@pytest.mark.parametrize(("q", "p"), [(0, 1), (2, 1), (20, 0)])
def test_pairs(q, p):
    data, widths = sample(q, p)
    check(
        with_diagonal(jax.jit(tabulate_pairs)(data, WEIGHTS, widths), WEIGHTS @ WEIGHTS),
        data,
        widths,
    )


def test_concentrated_directions_use_part_of_the_circle():
    data, widths = sample(1, 1)
    data, widths = data._replace(x=circle(2 + data.z[::-1, 0] * 1e-3)), widths._replace(h=2e-4)
    assert is_resolved(data, WEIGHTS, widths, None)
    check(jax.jit(tabulate_spectrum)(data, WEIGHTS, widths), data, widths)


def test_what_the_grid_cannot_hold_is_noticed():
    data, widths = sample(1, 1)
    assert not is_resolved(data, WEIGHTS, widths._replace(h=0.002), None)
    assert not is_resolved(
        data._replace(z=data.z + 1e3 * (np.arange(N) < 30)[:, None]), WEIGHTS, widths, None
    )
    assert not is_resolved(sample(2, 1)[0], WEIGHTS, widths._replace(h=0.02), None)


def test_a_subsample_stands_for_the_whole():
    z = np.arange(50_000.0)[:, None] % 24
    weights = (1 + z[:, 0]) * np.where(np.arange(50_000) == 23, 5000, 1)
    data, shares, _ = subsample(Sample(jd.Points(z=z), weights / weights.sum()), 4096)
    assert_allclose(shares @ data.z, np.average(z, axis=0, weights=weights), rtol=0.02)
