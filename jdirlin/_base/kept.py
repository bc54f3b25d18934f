"""Arrays that an estimate keeps, and what is remembered of them for as long as they live.

That is how a ``KDE`` copies its rows to an accelerator only once.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple, ParamSpec

import jax
import numpy as np

from jdirlin._base.platforms import accelerator
from jdirlin._base.staging import is_plain_call
from jdirlin._base.types import PyTree, T

P = ParamSpec("P")


class _Notes(NamedTuple):
    serial: int  # Unlike an id, it is never used again.
    results: dict[Hashable, PyTree]


_notes: dict[int, _Notes] = {}  # By the id of each kept array
_serials = itertools.count()


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


def keep(tree: T) -> T:
    """Return the tree with read-only copies of its NumPy arrays."""

    def kept(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, np.ndarray):
            return leaf
        copy = leaf.copy()
        copy.flags.writeable = False
        _notes[id(copy)] = _Notes(next(_serials), {})
        weakref.finalize(copy, _notes.pop, id(copy))
        return copy

    return jax.tree.map(kept, tree)


def _name(leaf: PyTree) -> Hashable:
    if _is_array(leaf):
        return _notes[id(leaf)].serial
    return (leaf.dtype, leaf.item()) if isinstance(leaf, np.ndarray | np.generic) else leaf


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """On an accelerator, compute a pure function only once for the same kept arrays.

    The result's arrays are kept in turn. They are copies, so they keep no argument alive.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_plain_call() or accelerator() is None:
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if _is_array(leaf) or isinstance(leaf, jax.Array)]
        if not arrays or any(id(array) not in _notes for array in arrays):
            return function(*args, **kwargs)
        results, key = _notes[id(arrays[0])].results, (function, structure, *map(_name, leaves))
        if key not in results:
            results[key] = keep(function(*args, **kwargs))
        return results[key]

    return call
