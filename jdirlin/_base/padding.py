"""A row of weight 0 may hold anything, so what is no point is replaced before it is checked.

A weightless row that holds a point is left alone: the slope in its weight says what adding that
point would do. Nothing else may depend on it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import UNIT_TOLERANCE, lengths
from jdirlin._base.types import Array, PerRow

_FARTHEST = 1e9  # Times the size of the data. Beyond are fill values, whose squares overflow.
_MOST_UNLIKE = 1e4  # The same for a spread, whose fifth power must fit


class Content(NamedTuple):
    """What one array of a sample's rows holds. Each function takes it, and where it has weight."""

    is_usable: Callable[[Array, Array], Array]
    filler: Callable[[Array, Array], Array]


def _largest(values: Array, counted: Array) -> Array:
    return xp.where(counted, xp.abs(values), 0).max(axis=0, keepdims=True)


def _is_unit(x: Array, counted: Array) -> Array:
    return xp.abs(lengths(x) - 1) <= UNIT_TOLERANCE


def _is_near(z: Array, counted: Array) -> Array:
    return xp.abs(z) / _FARTHEST <= xp.maximum(_largest(z, counted), 1)


def _is_like_kappas(kappa: Array, counted: Array) -> Array:
    return (kappa >= 0) & (kappa / _MOST_UNLIKE <= xp.maximum(_largest(kappa, counted), 1))


def _is_like_sigmas(sigma: Array, counted: Array) -> Array:
    least = xp.where(counted, sigma, np.inf).min(axis=0, keepdims=True)
    return (sigma >= least / _MOST_UNLIKE) & (sigma / _MOST_UNLIKE <= _largest(sigma, counted))


DIRECTIONS = Content(_is_unit, lambda x, _: np.eye(1, x.shape[-1], dtype=x.dtype))
VALUES = Content(_is_near, lambda z, _: np.zeros((), z.dtype))
KAPPAS, SIGMAS = Content(_is_like_kappas, _largest), Content(_is_like_sigmas, _largest)


def _by_row(flags: PerRow, array: Array) -> Array:
    return flags.reshape(-1, *(1,) * (array.ndim - 1))


def fill_padding(
    weights: PerRow, arrays: Sequence[Array], contents: Sequence[Content]
) -> tuple[PerRow, list[Array]]:
    """The weights and the arrays, with no value or slope from the rows that are only padding."""
    if isinstance(weights, np.ndarray) and weights.all():
        return weights, list(arrays)

    def apply(function: Callable, array: Array) -> Array:
        return function(xp.stop_gradient(array), _by_row(weights > 0, array))

    pairs = list(zip(arrays, contents, strict=True))
    usable = [apply(content.is_usable, array) for array, content in pairs]
    whole = functools.reduce(xp.logical_and, [a.reshape(len(a), -1).all(axis=1) for a in usable])
    padding = (weights == 0) & ~whole

    def filled(array: Array, content: Content) -> Array:
        return xp.where(_by_row(padding, array), apply(content.filler, array), array)

    return xp.where(padding, 0, weights), [filled(*pair) for pair in pairs]
