"""Local regression: at each query, weighted least squares with the kernel's weights.

One pass sums a few moments of the rows' offsets from the query, in bandwidths, and a small system
then gives the fit. Offsets from the query itself keep their digits, however narrow the kernel.
"""

import functools
import math
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import xp
from jdirlin._base.blocks import Rows, map_rows
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, staged
from jdirlin._base.types import (
    Array,
    Coordinates,
    Matrix,
    PerRow,
    Scalar,
    Tile,
    Widths,
    static_record,
)
from jdirlin._estimate.density import weight_near
from jdirlin._estimate.kernel import ProductKernel, log_kernel
from jdirlin._estimate.offsets import held_for_products, offsets, sums_of_products, symmetric
from jdirlin._factors.factor import Factors, spheres_of, split_coordinates, total_dimension
from jdirlin._factors.sphere import direction_of
from jdirlin._special.matrices import eliminate
from jdirlin._sums.batches import over_pairs
from jdirlin._sums.exponentials import Moments, sum_moments
from jdirlin._sums.plan import COSTLY
from jdirlin._sums.sample import Sample
from jdirlin._sums.tile import Pair, PairTile, as_factors

MOST_COORDINATES = 32  # For a plane, whose moments grow as their square
_BLOCK = 2048
_MOST_BLUR = 1e-3  # Bandwidths; rows far from 0 may yet be exact.
_RIDGE = 8  # Roundings of the moments
_REACH = 2.3  # Bandwidths beyond the root of the dimension: a kernel has 99.9% of its mass within.
_MOST_LEVERAGE = 100  # And 10 for each dimension: the query's squared distance, in the rows' spread


@static_record
class Polynomial:
    degree: int


class Observed(NamedTuple):
    """The values of the rows of a regression."""

    response: Matrix  # All its coordinates
    rank: PerRow | None = None  # In time, if some rows are to be left out


class Skipped(NamedTuple):
    """For each query, the first and the last rank that it leaves out."""

    first: PerRow
    last: PerRow


class Fits(NamedTuple):
    """At each query. The plane passes through ``mean`` at ``centre``."""

    log_weight: PerRow  # Of the kernels, without their constant
    mean: Matrix
    centre: Annotated[Array, "n coordinates"]  # The mean offset
    slope: Annotated[Array, "n coordinates responses"]
    lever: Annotated[Array, "n coordinates"]  # The centre, times the offsets' inverse covariance

    def value(self) -> Matrix:
        return self.mean - xp.sum(self.centre[:, :, None] * self.slope, axis=1)

    def has_data(self, sample: Sample) -> PerRow:
        """Whether a row is within reach, and the rows that are hold the plane steady."""
        d, leverage = total_dimension(sample.factors), xp.sum(self.centre * self.lever, axis=1)
        is_near = self.log_weight + xp.log(sample.size()) > -((math.sqrt(d) + _REACH) ** 2) / 2
        return is_near & (xp.abs(leverage) < _MOST_LEVERAGE + 10 * d)


def _each_width(kernel: ProductKernel) -> list[Scalar]:
    """For each coordinate."""
    return [w for factor, w in zip(*kernel, strict=True) for _ in range(factor.size)]


def log_kept_kernel(factors: Factors, pair: Pair) -> Tile:
    """The query has the kernel's scales and what it has ``Skipped``, and the row has its rank."""
    scales, skipped = pair.query
    logs = log_kernel(factors, pair.separations, scales)
    if skipped is None:
        return logs
    return jnp.where((pair.row >= skipped.first) & (pair.row <= skipped.last), -jnp.inf, logs)


def _tile_moments(degree: int, tile: PairTile, terms: Tile) -> list[Array]:
    """The sums of 1 and the response, then those times each offset, then the offsets' products."""
    u = offsets(tile, tile.queries.values) if degree else []
    weighted = [terms * offset for offset in u]
    firsts = [a for each in (terms, *weighted) for a in tile.sums(each, tile.rows.values)]
    return firsts + sums_of_products(tile, weighted, u)


@compiled()
def _moments(kernel: ProductKernel, model: Polynomial, at: Rows, data: Rows) -> Scaled:
    moments = Moments(
        functools.partial(_tile_moments, model.degree),
        query=[1 / width for width in kernel.widths] if model.degree else None,
        row=as_factors(data.values.response),
        held=held_for_products(len(_each_width(kernel))) if model.degree else 0,
    )
    at = at._replace(values=(kernel.scales(), at.values))
    term = functools.partial(log_kept_kernel, kernel.factors)
    return sum_moments(term, moments, kernel.metric(), at, data._replace(values=data.values.rank))


def _plane(
    kernel: ProductKernel, at: Coordinates, centre: Matrix, squares: Array, covariance: Array
) -> tuple[Array, Matrix]:
    """The slopes and the lever, which lie in the tangent space."""
    factors, x = kernel.factors, jnp.concatenate(at, axis=1)
    owners = np.repeat(np.arange(len(factors)), [factor.size for factor in factors])
    is_kin = (owners[:, None] == owners).astype(x.dtype)
    unit = jnp.where(np.isin(owners, spheres_of(factors))[None], x, 0)
    normal = unit[:, :, None] * unit[:, None] * is_kin[None]
    identity, eps = np.eye(len(owners), dtype=x.dtype)[None], _RIDGE * jnp.finfo(x.dtype).eps
    tangent = identity - normal
    # Along an axis in which the rows differ by rounding alone, the ridge makes the plane level.
    size = jnp.diagonal(squares, axis1=1, axis2=2) @ is_kin
    blur = eps * xp.stop_gradient(jnp.sqrt(x**2 @ is_kin) / jnp.stack(_each_width(kernel))[None])
    ridge = eps * size + jnp.minimum(blur, _MOST_BLUR) ** 2 + jnp.finfo(x.dtype).tiny ** 0.5
    spread = tangent @ (squares - centre[:, :, None] * centre[:, None]) @ tangent
    spread += normal * size[:, None] + identity * ridge[:, None]
    sides = tangent @ jnp.concatenate([covariance, centre[..., None]], axis=2)
    solved = eliminate(spread, sides)[0]
    return solved[..., :-1], solved[..., -1]


@compiled("responses", cost="both")
def _solve(kernel: ProductKernel, responses: int, block: tuple[Coordinates, Scaled]) -> Fits:
    at, sums = block
    total = jnp.where(sums.values[:, :1] == 0, 1, sums.values[:, :1])
    moments, count = xp.quotient(sums.values, total), len(total)
    log_weight = jnp.where(sums.values[:, :1] == 0, -jnp.inf, sums.log_scale + jnp.log(total))[:, 0]
    mean, rest = moments[:, 1 : 1 + responses], moments[:, 1 + responses :]
    if not rest.shape[1]:
        return Fits(log_weight, mean, rest, jnp.zeros((count, 0, responses), mean.dtype), rest)
    size = len(_each_width(kernel))
    firsts, seconds = jnp.split(rest, [size * (1 + responses)], axis=1)
    firsts = firsts.reshape(count, size, 1 + responses)
    centre, squares = firsts[..., 0], symmetric(seconds, size)
    covariance = firsts[..., 1:] - centre[:, :, None] * mean[:, None]
    return Fits(log_weight, mean, centre, *_plane(kernel, at, centre, squares, covariance))


def local_fits(kernel: ProductKernel, degree: int, at: Rows, data: Rows) -> Fits:
    """The queries' values are ``Skipped`` or None, and the data's are ``Observed``."""
    sums = over_pairs(Partial(_moments, kernel, Polynomial(degree)), at, data, cost=COSTLY)
    solve = functools.partial(_solve, kernel, data.values.response.shape[1])
    return map_rows(solve, (at.points, sums), _BLOCK)


@staged("degree")
def predict(
    at: Coordinates, sample: Sample, widths: Widths, response: Sample, degree: int
) -> Coordinates:
    """On each of the response's factors; NaN where there are no data to go on."""
    y = xp.concatenate(response.points, axis=1)
    origin = sample.origin(y)
    data = sample.rows(Observed(y - origin))
    fits = local_fits(ProductKernel(sample.factors, widths), degree, Rows(at), data)
    known = fits.has_data(sample)[:, None]
    parts = split_coordinates(response.factors, origin + xp.where(known, fits.value(), 0))
    return tuple(
        xp.where(known, part if factor.has_unit else direction_of(part), np.nan)
        for factor, part in zip(response.factors, parts, strict=True)
    )


@staged()
def support(at: Coordinates, sample: Sample, widths: Widths) -> PerRow:
    return weight_near(ProductKernel(sample.factors, widths), at, sample.rows()) * sample.size()
