"""Shows the planner the size of a ``vmap``, which would otherwise multiply its tiles unseen."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jdirlin._base import loops
from jdirlin._base.platforms import by_platform
from jdirlin._base.types import PyTree
from jdirlin._sums.all_pairs import Sides
from jdirlin._sums.plan import Work

Route = Callable[[Work, Sides], PyTree]


def _has_any(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


def _only_queries_differ(work: Work, flags: Sides) -> bool:
    # A written tile that is only mapped over values, such as bandwidths, shares its distances.
    differ = flags.queries if work.is_elementwise else flags.queries.points
    return _has_any(differ) and not work.is_two_sided and not _has_any((flags.rows, flags.shared))


def _as_more_queries(route: Route, work: Work, size: int, flags: Sides, sides: Sides) -> PyTree:
    def merged(leaf: jax.Array, is_mapped: bool) -> jax.Array:
        whole = leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
        return jax.lax.collapse(whole, 0, 2)

    queries = jax.tree.map(merged, sides.queries, flags.queries)
    longer = work._replace(queries=loops.length(queries))
    results = follow(route, longer, sides._replace(queries=queries))
    return jax.tree.map(lambda leaf: leaf.reshape(size, work.queries, *leaf.shape[1:]), results)


def _as_copies(route: Route, work: Work, size: int, flags: Sides, sides: Sides) -> PyTree:
    axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, flags)

    def mapped(work: Work, sides: Sides) -> PyTree:
        return jax.vmap(functools.partial(route, work), (axes,))(sides)

    return follow(mapped, work._replace(copies=work.copies * size), sides, may_merge=False)


def follow(route: Route, work: Work, sides: Sides, may_merge: bool = True) -> PyTree:
    """``route(work, sides)`` for each platform, with the work corrected for any ``vmap``.

    It has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def planned(sides: Sides) -> PyTree:
        function = functools.partial(route, work)
        if work.is_small():  # It has one plan, which spares tracing it twice.
            return function(sides)
        return by_platform(sides, cpu=function, accelerator=function)

    @planned.def_vmap
    def _(size: int, mapped: list[Sides], sides: Sides) -> tuple[PyTree, PyTree]:
        (flags,) = mapped
        is_known = isinstance(size, int) and size > 0  # An exported program's size may be symbolic.
        if may_merge and is_known and _only_queries_differ(work, flags):
            results = _as_more_queries(route, work, size, flags, sides)
        else:
            results = _as_copies(route, work, size if is_known else 1, flags, sides)
        return results, jax.tree.map(lambda _: True, results)

    return planned(sides)
