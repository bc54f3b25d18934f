"""Conditional densities of an estimate, and its conditional means."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import loops, xp
from jdirlin._base.blocks import Rows
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, staged
from jdirlin._base.types import Array, Coordinates, Matrix, PerRow, Scalar, Widths
from jdirlin._estimate.density import log_density
from jdirlin._estimate.estimate import Estimate, with_images
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import lines_of, spheres_of, split_coordinates
from jdirlin._factors.mirrors import Mirror
from jdirlin._factors.queries import as_queries
from jdirlin._factors.space import pick
from jdirlin._factors.sphere import direction_of
from jdirlin._inference.shares import (
    Parts,
    expectation,
    kernel_sums,
    moved_in,
    other_places,
    relative_logs,
    split_kernels,
)
from jdirlin._special import normal, vmf
from jdirlin._sums.terms import Terms, settled, weighted_terms
from jdirlin._sums.tiles import COSTLY, over_tiles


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
def log_conditional(at: Sequence[Array], estimate: Estimate, given: tuple[int, ...]) -> Array:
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


def _sum_vectors(h: Widths, terms: Terms, _: None, x: Rows) -> Matrix:
    """On each sphere, up to a factor. A wider kernel's mean vector is shorter."""
    means = []
    for vectors, own, common in zip(x.points, x.values, h, strict=True):
        if own is not None:
            lengths = vmf.resultant(vectors.shape[1] - 1, jnp.append(own.width, common) ** -2).ratio
            vectors = vectors * (lengths[:-1, None] / lengths[-1])
        means.append(vectors)
    return terms @ jnp.concatenate(means, axis=1)


@staged("given")
def mean_directions(at: Coordinates, estimate: Estimate, given: tuple[int, ...]) -> Coordinates:
    """On each of the other factors, which are spheres."""
    spheres = estimate.marginal(other_places(estimate, given))
    means = expectation(Partial(_sum_vectors, spheres.widths), at, estimate, given)
    excluded = estimate.marginal(given).excludes(at)
    return tuple(
        xp.nan_where(xp.expand_dims(excluded, -1), direction_of(mean))
        for mean in split_coordinates(spheres.factors, means)
    )
