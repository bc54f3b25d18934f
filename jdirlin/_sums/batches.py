"""Runs a sum over pairs for a plain call: in batches of a fixed shape, on the right device."""

import functools
import operator
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import loops
from jdirlin._base.blocks import Rows, map_rows, padded
from jdirlin._base.kept import remembered
from jdirlin._base.platforms import accelerator
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, is_plain_call
from jdirlin._base.threads import in_threads
from jdirlin._base.types import PyTree
from jdirlin._sums.all_pairs import in_batch
from jdirlin._sums.plan import CACHED_PAIRS, CHEAP, plan_batches


def _add(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(operator.add, first, second, is_leaf=lambda a: isinstance(a, Scaled))


@compiled()
def _of_batch(function: Partial, queries: Rows, rows: Rows) -> PyTree:
    with in_batch(True):
        return function(queries, rows)


def _pages(rows: Rows, size: int) -> list[Rows]:
    """The rows of each batch."""
    starts = range(0, loops.length(rows), size)
    return [padded(loops.item(rows, slice(start, start + size)), size) for start in starts]


@remembered
def _uploaded(part: Rows, size: int, device: jax.Device) -> list[Rows]:
    # JAX may hold on to what it is given, and a view would keep the rows alive for ever.
    return jax.device_put(jax.tree.map(np.copy, _pages(part, size)), device)


def _pages_on(device: jax.Device, rows: Rows, size: int) -> list[Rows]:
    """Each array goes by itself, so that all the questions about an estimate share its copy."""
    leaves, structure = jax.tree.flatten((rows.points, rows.values))
    each = [_uploaded(Rows((leaf,)), size, device) for leaf in leaves]
    weights, pages = _uploaded(Rows((), rows.weights), size, device), []
    for weighted, *parts in zip(weights, *each, strict=True):
        points, values = jax.tree.unflatten(structure, jax.tree.leaves(parts))
        pages.append(Rows(points, weighted.weights, values))
    return pages


def over_pairs(
    function: Partial,
    queries: Rows,
    rows: Rows,
    *,
    add: Callable = _add,
    cost: int = CHEAP,
) -> PyTree:
    """``function(queries, rows)``: a result for each query, which ``add`` merges over the rows.

    The function takes sums over pairs, whose terms take ``cost`` times as long as the density's.
    A trace calls it once, and a plain call once for each batch.
    """
    if not is_plain_call():
        return function(queries, rows)
    count, device = loops.length(rows), accelerator()
    numbers = sum(leaf.size for leaf in jax.tree.leaves(rows)) // count
    batch = plan_batches(loops.length(queries), count, numbers, cost, device is not None)
    if device is not None and batch.is_accelerated:
        pages = _pages_on(device, rows, batch.rows)
    else:
        pages = _pages(rows, batch.rows)

    # The blocks of queries have a thread each. If there is only one, the pages share the threads.
    each = in_threads if batch.queries * batch.rows > CACHED_PAIRS else map

    def across(block: Rows) -> PyTree:
        return functools.reduce(add, each(functools.partial(_of_batch, function, block), pages))

    return map_rows(across, queries, batch.queries)
