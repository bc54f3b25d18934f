"""Conditional densities of an estimate, and its conditional means."""

import math

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import loops, xp
from jdirlin._base.blocks import Rows
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, staged
from jdirlin._base.types import Array, Coordinates, Matrix, PerRow, Scalar
from jdirlin._estimate.density import log_density
from jdirlin._estimate.estimate import Estimate, with_images
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import lines_of, spheres_of
from jdirlin._factors.mirrors import Mirror
from jdirlin._factors.space import as_queries, pick
from jdirlin._inference.shares import (
    Parts,
    Terms,
    expectation,
    kernel_sums,
    moved_in,
    other_places,
    relative_logs,
    settled,
    split_kernels,
    weighted_terms,
)
from jdirlin._special import normal, vmf
from jdirlin._sums.tiles import COSTLY, over_tiles

_CANCELLED = 8  # Roundings; a mean vector that is shorter has no direction.


@compiled()
def _tile_far_sums(known: ProductKernel, other: ProductKernel, at: Rows, data: Rows) -> Scaled:
    """The sums of the known factors' kernels, and of all the factors', less the same peak."""
    (peak, other_points), (centres, shares, own) = at.values.values, data.values.others
    known_logs = relative_logs(known, at, data) - peak
    other_logs = other.log_tile(centres, other_points, loops.item(own, None))
    weights = jnp.asarray(data.weights)
    terms = [
        weighted_terms(settled(known_logs), weights * shares),
        weighted_terms(settled(known_logs + other_logs + other.log_normaliser()), weights),
    ]
    return Scaled(
        jnp.column_stack([each.log_scale for each in terms]),
        jnp.column_stack([each.values.sum(axis=1) for each in terms]),
    )


def _with_known_shares(rows: Rows, other: Estimate) -> Parts:
    """Of the weights, in the given factors' density: the others' images add nothing to that."""
    shares = xp.ones_like(rows.weights) / with_images(other.sample, other.mirrors).weights.sum()
    if (mass := other.uncut_mass()) is not None:
        shares = shares * xp.tile(mass, len(shares) // len(mass))
    return Parts(rows.values.own, rows.values.others._replace(weights=shares))


def _far_log_conditional(at: Coordinates, estimate: Estimate, given: tuple[int, ...]) -> PerRow:
    """Slower than a difference of two log densities, but right however large they both are.

    Far from the data, the given factors' logs would swamp the others' unless their peak went first.
    """
    others = other_places(estimate, given)
    known, other = estimate.marginal(given), estimate.marginal(others)
    queries = moved_in(pick(at, given), known)
    peak = kernel_sums(None, queries, estimate, given).log_scale
    queries = queries._replace(values=queries.values._replace(values=(peak, pick(at, others))))
    of_tile = Partial(_tile_far_sums, known.kernel(), other.kernel())
    rows = split_kernels(estimate, given)
    rows = rows._replace(values=_with_known_shares(rows, other))
    log_known, log_joint = over_tiles(of_tile, queries, rows, shape=COSTLY, dense=True).log().T
    log = log_joint - log_known
    return xp.nan_where(
        known.excludes(pick(at, given)), other.confine(log, pick(at, others), -np.inf)
    )


@staged("given")
def log_conditional(at: list[Array], estimate: Estimate, given: tuple[int, ...]) -> Array:
    """For points whose leading shapes broadcast, factor by factor."""
    joint, partial, known = as_queries(at), as_queries(pick(at, given)), estimate.marginal(given)
    log_known = log_density(partial.points, known).reshape(partial.shape)
    log_known = xp.broadcast_to(log_known, joint.shape)
    # Whether subtracting it would cost a quarter of the digits
    far = xp.any(
        known.kernel().log_normaliser() - log_known > np.finfo(log_known.dtype).eps ** -0.25
    )
    return loops.if_needed(
        far,
        lambda: _far_log_conditional(joint.points, estimate, given).reshape(joint.shape),
        lambda: log_density(joint.points, estimate).reshape(joint.shape) - log_known,
    )


def _kernel_means(centres: PerRow, g: Scalar | PerRow, mirror: Mirror) -> PerRow:
    """Of each kernel, with the mass beyond a bound folded back, and that beyond a cut lost."""
    walls, cuts, shift = mirror.walls(), mirror.cuts(), jnp.zeros_like(centres)
    rooms = [wall.outward * normal.standardised(wall.at, centres, g) for wall in walls]
    if cuts is None:
        for wall, room in zip(walls, rooms, strict=True):
            shift -= wall.outward * 2 * (normal.density(room) - room * normal.tail(room))
        return centres + g * shift
    mass = jnp.zeros_like(centres)
    for wall, room, cut in zip(walls, rooms, cuts, strict=True):
        far = wall.outward * normal.standardised(cut, centres, g)
        # The densities less their peak, which keeps their digits under a very wide kernel
        falls = 2 * jnp.expm1(-(room**2) / 2) - jnp.expm1(-(far**2) / 2)
        folded = normal.central(far) - normal.central(room)
        shift -= wall.outward * (falls / math.sqrt(2 * math.pi) - 2 * room * folded)
        mass += normal.central(jnp.abs(far))  # A weightless row may lie beyond the cut.
    return centres + g * shift / mass


def _sum_means(
    lines: ProductKernel, mirrors: tuple[Mirror, ...], terms: Terms, _: None, z: Rows
) -> Matrix:
    centres = [column[:, 0] for column in z.points]
    means = map(_kernel_means, centres, lines.with_widths(z.values).widths, mirrors)
    return terms @ jnp.column_stack(list(means))


@staged()
def mean_given_x(x: Coordinates, estimate: Estimate) -> Matrix:
    """Of each line."""
    lines = estimate.marginal(lines_of(estimate.factors))
    answer = Partial(_sum_means, lines.kernel(), lines.mirrors)
    return expectation(answer, x, estimate, spheres_of(estimate.factors))


def _sum_vectors(h: Scalar, terms: Terms, _: None, x: Rows) -> Matrix:
    """Up to a common factor. A wider kernel's mean vector is shorter."""
    (vectors,), (own,) = x.points, x.values
    if own is None:
        return terms @ vectors
    lengths = vmf.resultant(vectors.shape[1] - 1, jnp.append(own.width, h) ** -2).ratio
    return terms @ (vectors * (lengths[:-1, None] / lengths[-1]))


@staged()
def direction_given_z(z: Coordinates, estimate: Estimate) -> Matrix:
    lines = lines_of(estimate.factors)
    mean = expectation(Partial(_sum_vectors, estimate.widths[0]), z, estimate, lines)
    length = xp.sqrt(xp.sum(mean**2, axis=1))
    cancelled = length < _CANCELLED * np.finfo(length.dtype).eps
    return mean / xp.nan_where(cancelled | estimate.marginal(lines).excludes(z), length)[:, None]
