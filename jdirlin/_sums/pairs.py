"""The one blocked reduction over all pairs of two sets of points.

A *term* is an elementwise function of a :class:`Pair`, whose fields are tiles that
broadcast. What it needs goes into ``row`` and ``column``: passing a bandwidth as a value of
every row keeps its gradient a vector operation to the very end.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.inputs import count_rows
from jdirlin._base.records import Points
from jdirlin._base.staging import if_needed, scan

# Up to this many coordinates, differences beat a matrix product, and they are always accurate.
FEW_COORDINATES = 12
FEW_PAIRS = 2**20  # Up to here, compiling takes longer than any number of likely calls.


class Side(NamedTuple):
    """Points, and a pytree of values that are scalars or hold one entry for each point."""

    points: Points
    values: Any = None


class Pair(NamedTuple):
    chord2: Any  # |x - y|**2, or None
    gaps: tuple[jax.Array, ...]  # The row's z less the column's, for each linear variable
    row: Any
    column: Any


class Tiling(NamedTuple):
    """A step takes ``rows`` rows with ``unroll`` groups of ``lanes`` columns."""

    rows: int
    lanes: int
    unroll: int
    keep_lanes: bool  # Sum the lanes after the loop: XLA's reductions are slow on a CPU.
    transposed: bool = False  # Tiles are (rows, columns): only a long last axis is vectorised.


def even_size(total: int, most: int) -> int:
    """The size of the fewest equal parts, none above ``most``."""
    return max(1, -(-total // max(1, -(-total // most))))


def cpu_tiling(rows: int, columns: int, product: bool, unroll: int) -> Tiling:
    """Many small steps, each one fused loop over data that stay in the cache."""
    if product:
        return Tiling(even_size(rows, 1024), even_size(columns, 512), 1, True)
    rows, unroll = even_size(rows, 2**15), unroll if rows * columns > FEW_PAIRS else 1
    lanes = even_size(-(-columns // unroll), max(1, 2**15 // rows))
    return Tiling(rows, lanes, unroll, True, transposed=lanes > rows)


def accelerator_tiling(rows: int, columns: int, product: bool, unroll: int) -> Tiling:
    """Few large steps, each reduced at once."""
    rows = even_size(rows, 2**12)
    return Tiling(rows, even_size(columns, 2**23 // rows), 1, False)


def in_blocks(tree: Any, *shape: int, fill: str = "edge") -> Any:
    """Pad the first axis of each leaf and split it into ``(blocks, *shape)``."""
    size = functools.reduce(int.__mul__, shape)

    def split(leaf: jax.Array) -> jax.Array:
        short = -len(leaf) % size
        last = leaf[-1:] if fill == "edge" else jnp.zeros_like(leaf[-1:])
        padded = jnp.concatenate([leaf, jnp.broadcast_to(last, (short, *leaf.shape[1:]))])
        return padded.reshape(-1, *shape, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def map_rows(function: Callable, rows: Any, most: int) -> Any:
    """Apply a function to blocks of at most ``most`` rows; the gradient recomputes each block."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    blocks = lax.map(jax.checkpoint(function), in_blocks(rows, even_size(count, most)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def _unpacked(side: Side, form: str) -> tuple:
    """``(x, z, values)`` with one array for each coordinate, unless there are many."""
    (x, z), count = side.points, count_rows(side.points)
    if form == "coordinates" and x is not None:
        x = tuple(x.T)
    elif form == "product":
        x = (x, jnp.sum(x * x, axis=1))
    values = jax.tree.map(lambda value: jnp.broadcast_to(value, (count,)), side.values)
    return x, () if z is None else tuple(z.T), values


def _pair(rows: tuple, columns: tuple, form: str, transposed: bool = False) -> Pair:
    x, z, row = rows
    y, w, column = columns if transposed else jax.tree.map(lambda a: a[:, None], columns)
    if x is None:
        chord2 = None
    elif form == "coordinates":
        squares = [(a - b) ** 2 for a, b in zip(x, y, strict=True)]
        chord2 = sum(squares[1:], squares[0])
    elif form == "product":
        inner = jnp.einsum("cd,rd->cr", y[0][:, 0], x[0], precision="highest")
        chord2 = x[1] + y[1] - 2 * inner
        chord2 = chord2 - lax.stop_gradient(jnp.minimum(chord2, 0))
    else:
        chord2 = jnp.sum((x - y) ** 2, axis=-1)
    gaps = tuple(a - b for a, b in zip(z, w, strict=True))
    return Pair(chord2, gaps, row, column)


class Reduction(NamedTuple):
    """How tiles are folded into a state, and what comes of the state."""

    start: Callable[[tuple[int, int]], Any]  # From the shape of the accumulators
    add: Callable[[Any, list[tuple[Pair, jax.Array]], bool], Any]  # Weighted tiles; keep_lanes
    finish: Callable[[Any], Any]
    unroll: int


def _fold(
    reduction: Reduction, form: str, tile: Callable, rows: Side, columns: Side, weights: jax.Array
) -> Any:
    counts = count_rows(rows.points), count_rows(columns.points)
    tiling = tile(*counts, form == "product", reduction.unroll)
    if form == "differences":
        most = max(1, 2**22 // (rows.points.x.shape[1] * min(counts[0], 256)))
        tiling = Tiling(even_size(counts[0], 256), even_size(counts[1], most), 1, False)
    shape = (tiling.unroll, tiling.lanes)
    steps = in_blocks(_unpacked(columns, form), *shape), in_blocks(weights, *shape, fill="zero")

    def turned(tile: jax.Array) -> jax.Array:
        return tile.T if tiling.transposed else tile

    def over_columns(block: tuple) -> Any:
        size = tiling.lanes if tiling.keep_lanes else 1, len(jax.tree.leaves(block)[0])
        # A copy of the rows for each lane keeps their gradient free of reductions too.
        block = jax.tree.map(
            lambda a: turned(jnp.broadcast_to(a, size)) if a.ndim == 1 else a, block
        )

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(state: Any, step: tuple) -> tuple[Any, None]:
            groups = [jax.tree.map(lambda a, i=i: a[i], step) for i in range(tiling.unroll)]
            tiles = [
                (_pair(block, a, form, tiling.transposed), turned(w[:, None])) for a, w in groups
            ]
            return reduction.add(state, tiles, tiling.keep_lanes), None

        state = scan(add, jax.tree.map(turned, reduction.start(size)), steps)[0]
        return reduction.finish(jax.tree.map(turned, state))

    return map_rows(over_columns, _unpacked(rows, form), tiling.rows)


def fold_pairs(
    reduction: Reduction, rows: Side, columns: Side, weights: jax.Array, h: Any = None
) -> Any:
    """For each row, reduce over the columns. ``h`` is the finest angle that must be resolved."""

    def by_platform(form: str, x: Any, y: Any) -> Any:
        sides = [
            side._replace(points=side.points._replace(x=new))
            for side, new in ((rows, x), (columns, y))
        ]
        cpu, other = (
            functools.partial(_fold, reduction, form, tile)
            for tile in (cpu_tiling, accelerator_tiling)
        )
        return lax.platform_dependent(*sides, weights, cpu=cpu, default=other)

    return _in_best_form(by_platform, rows.points.x, columns.points.x, h)


def _in_best_form(function: Callable, x: Any, y: Any, h: Any) -> Any:
    """Call ``function(form, x, y)`` with the fastest way to distances that resolves ``h``."""
    if x is None or x.shape[1] <= FEW_COORDINATES:
        return function("coordinates", x, y)
    # A product's rounding error grows with the squared lengths, so we centre the vectors, and
    # fall back on differences if it could still reach 3e-3 (float32) in a kernel's log.
    centre = lax.stop_gradient(y.mean(axis=0))
    reach = lax.stop_gradient(jnp.max(jnp.sum((y - centre) ** 2, axis=1)) / h**2)
    return if_needed(
        reach > 10 * jnp.finfo(x.dtype).eps ** -0.5,
        lambda: function("differences", x, y),
        lambda: function("product", x - centre, y - centre),
    )


def pair_tile(rows: Points, columns: Points, h: Any) -> Pair:
    """All pairs of two blocks of points as one tile, shape ``(columns, rows)``."""

    def tile(form: str, x: Any, y: Any) -> Pair:
        sides = Side(rows._replace(x=x)), Side(columns._replace(x=y))
        return _pair(_unpacked(sides[0], form), _unpacked(sides[1], form), form)

    return _in_best_form(tile, rows.x, columns.x, h)


def add_tiles(tiles: list[jax.Array], keep_lanes: bool) -> jax.Array:
    total = sum(tiles[1:], tiles[0])
    return total if keep_lanes else total.sum(axis=0, keepdims=True)


def pair_sum(
    term: Callable[[Pair], jax.Array],
    rows: Side,
    columns: Side,
    weights: jax.Array,
    h: Any = None,
    unroll: int = 8,
) -> jax.Array:
    """``sum_j weights[j] term(i, j)`` for each row ``i``. Costly terms do best not unrolled."""

    def add(state: jax.Array, tiles: list, keep_lanes: bool) -> jax.Array:
        return state + add_tiles([weight * term(pair) for pair, weight in tiles], keep_lanes)

    start = functools.partial(jnp.zeros, dtype=weights.dtype)
    reduction = Reduction(start, add, lambda state: state.sum(axis=0), unroll)
    return fold_pairs(reduction, rows, columns, weights, h)
