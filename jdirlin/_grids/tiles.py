"""The estimate on a large grid, in time nearly linear in the rows.

Each sum takes one tile of nodes and the rows near it, so far pairs cost nothing.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jdirlin._base.records import Bandwidth, Points
from jdirlin._grids.rows import Directions, KernelRows, Width
from jdirlin._kde.arguments import Arguments
from jdirlin._kde.reading import Reading

EXACT_ROWS = 100_000  # Beyond this, close rows are merged.
_BOXES = 4  # To a bandwidth, when merging; the error is then under 3% of the peak.
_CLASSES = 6  # Of widths to a factor e; only rows of one class are merged.
_REACH = 7  # In bandwidths; the kernel is under 1e-10 of its peak there,
_MERGED_REACH = 5  # and here under 1e-5, which is far less than merging costs.
# Nodes along a tile's side: enough to repay a call, and so few that most rows are out of reach
_ARC_SIDE, _MAP_SIDE, _VOLUME_SIDE = 120, 16, 10


def _near(sphere: Directions, nodes: np.ndarray, reach: float) -> np.ndarray:
    """Whether each row is within reach of a cap that holds the nodes."""
    centre = nodes[len(nodes) // 2]
    mean = nodes.mean(axis=0)
    if (length := np.linalg.norm(mean)) > 0.1:  # Nodes all around have no mean direction.
        centre = mean / length
    chord = np.linalg.norm(nodes - centre, axis=1).max() + reach * np.minimum(sphere.h, 1)
    return sphere.x @ centre >= 1 - chord**2 / 2 - 1e-6  # Slack for lengths in float32


def _size_class(width: Width) -> np.ndarray:
    """Rows whose widths are nearly the same have the same."""
    logs = _CLASSES * np.log(width)
    return logs.min() + np.floor(logs - logs.min())


def _boxes(rows: KernelRows) -> np.ndarray:
    """The box that each row is in, counting only those that hold any."""
    key = np.zeros(len(rows.weights), np.int64)

    def split_by(parts: np.ndarray) -> None:
        whole = (parts - parts.min()).astype(np.int64)
        np.add(key * (whole.max() + 1), whole, out=key)

    columns = rows.columns()
    for values, width in columns:
        split_by((values - values.min()) * (_BOXES / np.exp(_size_class(width) / _CLASSES)))
    for _, width in (columns[0], columns[-1]):
        if np.ndim(width):
            split_by(_size_class(width))
    if key.max() >= key.nbytes:  # A table of all the boxes would be larger than the keys.
        return np.unique(key, return_inverse=True)[1]
    used = np.zeros(key.max() + 1, bool)  # Far quicker than sorting
    used[key] = True
    return np.cumsum(used, dtype=np.int32)[key] - np.int64(1)


def _merged(rows: KernelRows) -> KernelRows:
    """One row at the centroid of each box."""
    box = _boxes(rows)
    sphere, line, weights = rows.sphere, rows.line, np.bincount(box, rows.weights)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(box, rows.weights * values) / weights

    def widths(width: Width) -> Width:
        return means(width) if isinstance(width, np.ndarray) else width

    if sphere:
        x = np.stack([means(column) for column in sphere.x.T], axis=1)
        sphere = Directions(x / np.linalg.norm(x, axis=1, keepdims=True), widths(sphere.h))
    if line:
        line = line._replace(z=means(line.z), g=widths(line.g))
    return KernelRows(sphere, line, weights)


def _within_reach(
    rows: KernelRows, x: np.ndarray | None, z: np.ndarray | None, reach: float
) -> KernelRows:
    keep = rows.weights > 0
    if rows.line and z is not None:
        margin = reach * rows.line.g
        keep &= (rows.line.z > z[0] - margin) & (rows.line.z < z[-1] + margin)
    if rows.sphere and x is not None:
        keep &= _near(rows.sphere, x.reshape(-1, x.shape[-1]), reach)
    return rows if keep.all() else rows.take(keep)


def _reflected(rows: KernelRows, reach: float) -> KernelRows:
    """With the mirror images of the rows that reach a bound."""
    line = rows.line
    if line is None or not line.bounds():
        return rows
    taken, z = [np.arange(len(line.z))], [line.z]
    for bound in line.bounds():
        taken.append(np.flatnonzero(np.abs(line.z - bound) < reach * line.g))
        z.append(2 * bound - line.z[taken[-1]])
    index = np.concatenate(taken)
    rows = rows._replace(weights=rows.weights / line.whole_masses()).take(index)
    return rows._replace(line=line.take(index)._replace(z=np.concatenate(z)))


def _tiles(shape: tuple[int, ...], side: int) -> Iterator[np.ndarray]:
    """The flat indices of equal tiles. Those at the edge repeat nodes to keep the shape."""
    for corner in itertools.product(*(range(0, size, side) for size in shape)):
        spans = np.ix_(*(start + np.arange(side) for start in corner))
        yield np.ravel_multi_index(spans, shape, mode="clip").ravel()


def _sum(rows: KernelRows, axes: Points) -> np.ndarray | float:
    if (mass := rows.weights.sum()) == 0:
        return 0.0
    x, h = rows.sphere or (None, None)
    z, g = (rows.line.z, rows.line.g) if rows.line else (None, None)
    least = Bandwidth(*(None if width is None else float(np.min(width)) for width in (h, g)))
    arguments = Arguments(Points(x, z), least, rows.weights / mass)
    reading = arguments.reading(arguments.inputs())
    # Unlike a KDE's, these scales may differ between the factors.
    scales = tuple(
        (width / width.min()).astype(reading.read.dtype) if isinstance(width, np.ndarray) else None
        for width in (h, g)
        if width is not None
    )
    values = Reading.of(reading.read, reading.space, reading.given._replace(scales=scales)).grid(
        axes
    )
    return mass * np.asarray(values, np.float64)


def evaluate(
    rows: KernelRows,
    x: np.ndarray | None,
    z: np.ndarray | None,
    progress: Callable[[float], None] | None = None,
) -> np.ndarray:
    """``kde_grid`` for an ``x`` of one or two leading axes and a rising ``z``.

    The bandwidths must not be far under the steps of the grid.
    """
    reach = _REACH if len(rows.weights) <= EXACT_ROWS else _MERGED_REACH
    rows = _within_reach(rows, x, z, reach)
    rows = _reflected(_merged(rows) if len(rows.weights) > EXACT_ROWS else rows, reach)
    if rows.line and z is not None:  # Without its offset, z keeps its digits in float32.
        rows, z = rows._replace(line=rows.line._replace(z=rows.line.z - z[0])), z - z[0]
    depth = () if z is None else z.shape
    if rows.sphere is None or x is None:
        return np.zeros(depth) + _sum(rows, Points(z=z))
    shape, nodes = x.shape[:-1], x.reshape(-1, x.shape[-1])
    values = np.zeros((len(nodes), *depth))
    side = _ARC_SIDE if len(shape) == 1 else _VOLUME_SIDE if depth else _MAP_SIDE
    tiles = list(_tiles(shape, side))
    for done, tile in enumerate(tiles):
        if progress:
            progress(done / len(tiles))
        near = rows.take(np.flatnonzero(_near(rows.sphere, nodes[tile], reach)))
        values[tile] = _sum(near, Points(nodes[tile], z))
    return values.reshape(shape + depth)
