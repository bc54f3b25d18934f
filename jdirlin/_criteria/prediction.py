"""The leave-one-out error of a local regression, with its slope in the widths.

A fit is linear in the response, ``sum_j l_j Y_j``. If the kernel's log at row ``j`` rises by
``e``, the fit moves by ``e l_j`` times that row's residual from the local plane. So a second pass
over the pairs gives every slope, in a tenth of the time that JAX's derivative takes.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jdirlin._base import xp
from jdirlin._base.blocks import Rows, map_rows
from jdirlin._base.staging import compiled
from jdirlin._base.types import STATIC, Matrix, PerRow, Scalar, Widths, record
from jdirlin._criteria.pairwise import Sloped
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._estimate.local import (
    Fits,
    Observed,
    Skipped,
    local_fits,
    log_kernels,
    offsets,
    sum_terms,
)
from jdirlin._factors.factor import Factors, split_coordinates
from jdirlin._special.exponential import fast_exp
from jdirlin._sums.exponentials import capped
from jdirlin._sums.sample import Sample
from jdirlin._sums.tiles import COSTLY, over_tiles

_BLOCK = 2048
_FARTHEST = 1e6  # Of a fit from the data, in their spreads; its square must fit.


@record
class Response:
    """Each row's is predicted from the rows more than ``gap`` ranks away."""

    factors: Factors
    observed: Observed
    gap: Scalar
    degree: int = dataclasses.field(metadata=STATIC)

    def skipped(self) -> Skipped:
        rank = xp.asarray(self.observed.rank)
        return Skipped(rank - self.gap, rank + self.gap)

    def fits(self, widths: Widths, sample: Sample) -> Fits:
        at, data = Rows(sample.points, values=self.skipped()), sample.rows(self.observed)
        return local_fits(ProductKernel(sample.factors, widths), self.degree, at, data)


@compiled(cost="both")
def _errors(targets: Factors, block: tuple[Matrix, Matrix]) -> tuple[PerRow, Matrix]:
    """Squared gaps and chords, and their slopes in the fit."""
    fitted, truth = block

    def total(fitted: Matrix) -> tuple[Scalar, PerRow]:
        parts = split_coordinates(targets, jnp.clip(fitted, -_FARTHEST, _FARTHEST))
        points = [
            a
            if factor.has_unit
            else a * jax.lax.rsqrt(jnp.sum(a * a, axis=1, keepdims=True) + 1e-12)
            for factor, a in zip(targets, parts, strict=True)
        ]
        errors = jnp.sum((jnp.concatenate(points, axis=1) - truth) ** 2, axis=1)
        return errors.sum(), errors

    pulls, errors = jax.grad(total, has_aux=True)(fitted)
    return errors, pulls


@compiled()
def _tile_slopes(kernel: ProductKernel, at: Rows, data: Rows) -> Matrix:
    """Of each query's error, in the log of each width."""
    (skipped, fits, pulls), weights = at.values, jnp.asarray(data.weights)[:, None]
    log_weight = jnp.where(fits.log_weight == -jnp.inf, 0, fits.log_weight)[None]
    logs = log_kernels(kernel, at.points, skipped, data) - log_weight
    shares = weights * fast_exp(capped(logs, weights))
    residuals = data.values.response @ pulls.T - jnp.sum(pulls * fits.mean, axis=1)[None]
    influence, slope = jnp.ones_like(log_weight), jnp.sum(fits.slope * pulls[:, None], axis=2)
    for a, offset in enumerate(offsets(kernel, at.points, data.points) if slope.size else []):
        centred = offset - fits.centre[None, :, a]
        influence -= fits.lever[None, :, a] * centred
        residuals -= slope[None, :, a] * centred
    terms = shares * influence * residuals
    parts = zip(
        kernel.factors, kernel.metric().tile(at.points, data.points), kernel.widths, strict=True
    )
    return jnp.column_stack(
        [sum_terms(terms * f.squared_distance(s), data) / w**2 for f, s, w in parts]
    )


def prediction_error(
    widths: Widths, sample: Sample, response: Response, scored: PerRow, sloped: bool
) -> Sloped:
    """The mean of the squared errors, each with its weight in ``scored``."""
    fits = response.fits(widths, sample)
    of_block = functools.partial(_errors, response.factors)
    errors, pulls = map_rows(of_block, (fits.value(), response.observed.response), _BLOCK)
    error = xp.weighted_sum(scored, errors)
    if not sloped:
        return Sloped(error, errors[:0])
    at = Rows(sample.points, values=(response.skipped(), fits, pulls))
    of_tile = Partial(_tile_slopes, ProductKernel(sample.factors, widths))
    slopes = over_tiles(of_tile, at, sample.rows(response.observed), shape=COSTLY, dense=True)
    return Sloped(error, xp.weighted_sum(scored, slopes) / xp.stack(widths))
