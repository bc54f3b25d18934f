"""Makes real data fit for automatic choices: standard units, rounding, ties and subsamples."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.devices import gathered, over_devices
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, if_needed, is_traced
from jdirlin._densities.rounding import Column, inspect_column, step_on_sphere
from jdirlin._densities.sample import Sample

INSPECTED_ROWS = 8192
_FARTHEST = 1e9  # In standard units; an outlier's square must fit in float32.


class Prepared(NamedTuple):
    sample: Sample  # With z in standard units; sharded along ``axis_name`` if that is not None
    centre: Any
    scale: Any
    rounding: Bandwidth  # The steps, in radians and the user's unit
    floor: Bandwidth  # Half of them, in radians and standard units
    untied: jax.Array  # The share of rows that were merged or spread
    varies: jax.Array  # For the directions and each linear variable


def scatter_of(numbers: jax.Array, dtype: np.dtype) -> jax.Array:
    """A fixed number in (0, 1) for each row number, with no pattern that data could share."""
    bits = numbers.astype(jnp.uint32) + np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return ((bits >> 9).astype(dtype) + 0.5) / 2**23


def total_rows(sample: Sample, axis_name: Any) -> int:
    return len(sample.weights) * (1 if axis_name is None else lax.axis_size(axis_name))


@compiled("most", "axis_name", cost="both")
def _priority_sample(sample: Sample, most: int, axis_name: Any) -> Sample:
    priority = sample.weights / scatter_of(sample.row_numbers(axis_name), sample.weights.dtype)
    rows = sample.data, sample.weights, priority

    def first(rows: tuple) -> tuple:
        order = lax.top_k(
            lax.stop_gradient(rows[2]).astype(jnp.float32), min(most + 1, len(rows[2]))
        )[1]
        return jax.tree.map(lambda part: part[order], rows)

    rows = first(rows)
    data, weights, priority = rows if axis_name is None else first(gathered(rows, axis_name))
    weights = jnp.where(weights > 0, jnp.maximum(weights, priority[-1]), 0)[:-1]
    return Sample(jax.tree.map(lambda part: part[:-1], data), weights / weights.sum())


def subsample(sample: Sample, most: int, axis_name: Any = None) -> Sample:
    """At most ``most`` rows, unsharded and always the same ones, weighted to stand for all."""
    if total_rows(sample, axis_name) <= most:
        data, weights = gathered(sample[:2], axis_name)
        return Sample(data, weights, sample.n)
    return _priority_sample(sample, most, axis_name)


class _Survey(NamedTuple):
    linear: Any  # A Column, stacked over the variables
    centre: Any
    scale: Any
    rounding: Bandwidth
    varies: jax.Array
    has_piles: jax.Array
    has_copies: jax.Array


def _fingerprint(data: Points) -> jax.Array:
    """An integer for each row, the same for rows that are."""
    values = lax.stop_gradient(jnp.concatenate([a for a in data if a is not None], axis=1)) + 0.0
    bits = lax.bitcast_convert_type(values, jnp.uint32).reshape(len(values), -1)
    factors = np.random.default_rng(0).integers(2**32, size=bits.shape[1], dtype=np.uint32) | 1
    return jnp.sum((bits ^ (bits >> 15)) * factors, axis=1, dtype=jnp.uint32)


@compiled(cost="compiling")
def _survey(sample: Sample, given: Bandwidth) -> _Survey:
    (x, z), weights = sample.data, sample.weights
    q, counted = 0 if x is None else x.shape[1] - 1, weights > 0
    columns = [jnp.arctan2(x[:, 1], x[:, 0])] if q == 1 else []
    columns += [] if z is None else list(z.T)
    varies, linear, centre, scale, h, g = [], None, None, None, None, None
    if columns:
        values = jnp.where(counted, jnp.stack(columns), jnp.inf)
        values, masses = lax.sort((values, jnp.broadcast_to(weights, values.shape)), num_keys=1)
        repeats = jnp.ones_like(masses) if sample.n is None else jnp.maximum(sample.n * masses, 1)
        found = jax.vmap(inspect_column)(values, lax.stop_gradient(repeats))
    if x is not None:
        h = found.step[0] if q == 1 else step_on_sphere(x, weights) if q == 2 else 0 * weights[0]
        h = h if given.h is None else given.h
        distance = jnp.abs(x - x[jnp.argmax(weights)]).max(axis=1)
        varies.append(jnp.any(counted & (distance > 2 * jnp.finfo(x.dtype).eps)))
    if z is not None:
        linear, masses = jax.tree.map(lambda a: a[-z.shape[1] :], (found, masses))
        # Levels a little off the quartiles, so that rounding never decides between two rows.
        levels = np.array([0.25013, 0.50013, 0.75013], z.dtype)[:, None, None]
        places = jnp.sum(jnp.cumsum(masses, axis=1) < levels, axis=2)
        low, centre, high = jnp.take_along_axis(linear.values.T, places, axis=0)
        deviation = weights @ jnp.abs(z - centre)
        scale = jnp.where(high > low, (high - low) / 1.349, jnp.where(deviation > 0, deviation, 1))
        g = linear.step if given.g is None else given.g
        varies += list(linear.distinct > 1)
    rounding = Bandwidth(h, g)
    # Equal rows are natural if every variable is rounded; otherwise they are copies.
    prints = jnp.sort(
        jnp.where(counted, _fingerprint(sample.data), np.arange(len(weights), dtype=np.uint32))
    )
    copies = jnp.any(prints[1:] == prints[:-1]) & jnp.any(
        jnp.hstack(jax.tree.leaves(rounding)) == 0
    )
    piles = jnp.array(False) if linear is None else linear.is_pile.any()
    return _Survey(linear, centre, scale, rounding, jnp.stack(varies), piles, copies)


@compiled("axis_name", cost="both")
def _spread_piles(sample: Sample, survey: _Survey, axis_name: Any) -> tuple[Sample, jax.Array]:
    """Spread values such as a default depth of 10 km over a rule-of-thumb bandwidth."""
    z = sample.data.z

    def in_pile(column: Column, values: jax.Array) -> jax.Array:
        place = jnp.searchsorted(column.values, values)
        return column.is_pile[place] & (column.values[place] == values)

    piled = jax.vmap(in_pile, (0, 1), 1)(*lax.stop_gradient((survey.linear, z)))
    numbers = sample.row_numbers(axis_name)[:, None] * z.shape[1] + np.arange(
        z.shape[1], dtype=np.int32
    )
    width = 12**0.5 * survey.scale * sample.size(axis_name) ** -0.2
    z = jnp.where(piled, z + width * (scatter_of(~numbers, z.dtype) - 0.5), z)
    share = over_devices(jnp.sum(sample.weights * piled.any(axis=1)), axis_name)
    return sample._replace(data=sample.data._replace(z=z)), share


@compiled("axis_name", cost="both")
def _merge_copies(sample: Sample, wanted: jax.Array, axis_name: Any) -> tuple[Sample, jax.Array]:
    """Move each row's weight to its first copy: a repeated record is no new observation."""
    order = jnp.argsort(_fingerprint(sample.data))
    rows = jnp.concatenate([a for a in sample.data if a is not None], axis=1)[order]
    copy = jnp.pad(jnp.all(rows[1:] == rows[:-1], axis=1), (1, 0)) & wanted
    first = order[lax.cummax(jnp.where(copy, 0, jnp.arange(len(order), dtype=jnp.int32)))]
    weights = jnp.zeros_like(sample.weights).at[first].add(sample.weights[order])
    return sample._replace(weights=weights), over_devices(
        jnp.sum(sample.weights[order] * copy), axis_name
    )


@compiled(cost="both")
def _standardise(sample: Sample, survey: _Survey, untied: tuple) -> Prepared:
    (x, z), (h, g) = sample.data, survey.rounding
    if z is not None:
        z = jnp.clip((z - survey.centre) / survey.scale, -_FARTHEST, _FARTHEST)
    floor = Bandwidth(None if h is None else h / 2, None if g is None else g / 2 / survey.scale)
    sample = sample._replace(data=Points(x, z))
    return Prepared(
        sample, survey.centre, survey.scale, survey.rounding, floor, jnp.add(*untied), survey.varies
    )


def prepare(sample: Sample, rounding: Bandwidth, axis_name: Any = None) -> Prepared:
    """``rounding`` has the steps that the user gave, and None for those to find."""
    survey, none = (
        _survey(subsample(sample, INSPECTED_ROWS, axis_name), rounding),
        np.zeros((), sample.weights.dtype),
    )
    if not is_traced(survey.varies):
        _require_variation(survey.varies, sample.data)
    spread = merged = none
    if sample.data.z is not None:
        work = functools.partial(_spread_piles, sample, survey, axis_name)
        sample, spread = if_needed(survey.has_piles, work, lambda: (sample, none))
    if sample.n is None:
        work = functools.partial(_merge_copies, sample, survey.has_copies, axis_name)
        sample, merged = if_needed(survey.has_copies, work, lambda: (sample, none))
    return _standardise(sample, survey, (spread, merged))


def _require_variation(varies: jax.Array, data: Points) -> None:
    names = [] if data.x is None else ["data.x"]
    if data.z is not None:
        names += (
            ["data.z"]
            if data.z.shape[1] == 1
            else [f"column {i} of data.z" for i in range(data.z.shape[1])]
        )
    for name, varied in zip(names, np.asarray(varies), strict=True):
        if not varied:
            raise ValueError(
                f"{name} is constant over the rows of positive weight, so it has no spread to "
                "choose a width from; give a bandwidth yourself"
            )


def without_offset(data: Points, weights: Any) -> Points:
    """Take an offset off z on the host, before float32 can round its spread away."""
    if (
        not isinstance(data, Points)
        or data.z is None
        or isinstance(data.z, jax.Array)
        or is_traced(data.z)
    ):
        return data
    z = np.asanyarray(data.z)
    if (
        z.dtype.kind not in "fiu"
        or z.dtype.itemsize < 8
        or jax.dtypes.canonicalize_dtype(float) == np.float64
        or not z.size
        or z.ndim == 0
    ):
        return data
    known = weights is not None and not is_traced(weights) and np.shape(weights) == z.shape[:1]
    counted = z[np.asarray(weights) != 0] if known and np.any(weights) else z
    offset = np.nan_to_num(
        np.median(counted[:: 1 + len(counted) // 1000], axis=0), posinf=0, neginf=0
    )
    return data._replace(z=z - offset)
