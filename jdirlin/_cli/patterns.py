"""What a table shows that calls for another option: an order in time, or rows that lie apart."""

import jax
import numpy as np

from jdirlin._base.records import Bandwidth, Points
from jdirlin._cli.angles import angles_of
from jdirlin._grids.grid import to_latlon
from jdirlin._tables import Table

_SEEN_ROWS = 200_000
_DEPENDENT, _DEVIATIONS = 0.3, 4  # A lag-1 correlation that matters, and is no chance
_SORTED = 0.95  # The share of a column's changes that go one way
_BOX = 4  # In bandwidths: about the size of a kernel in a picture
_FEWEST_DOTS = 20


def _correlation(values: np.ndarray) -> float:
    """Of each row's vector with the next's."""
    centred = values - values.mean(axis=0)
    return float(np.sum(centred[1:] * centred[:-1]) / (np.sum(centred**2) or 1))


def _is_sorted(column: np.ndarray) -> bool:
    changes = np.diff(column)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    return bool(max(rises, falls) > _SORTED * (rises + falls))


def serial_correlation(table: Table, axial: bool) -> float | None:
    """That of neighbouring rows, clocks apart, if they are dependent and not merely sorted."""
    spheres = [angle.x[:_SEEN_ROWS] for angle in angles_of(table) if not angle.is_clock]
    z = None if table.data.z is None else np.asarray(table.data.z)[:_SEEN_ROWS]
    columns: list[np.ndarray] = []
    variables = []
    for x in spheres:
        columns += to_latlon(x) if x.shape[1] == 3 else [np.arctan2(*x.T)]
        variables.append((x[:, :, None] * x[:, None]).reshape(len(x), -1) if axial else x)
    if z is not None:
        columns.append(z)
        variables.append(np.searchsorted(np.sort(z), z).astype(float))  # Ranks, for the outliers
    correlation = max(map(_correlation, variables), default=0)
    is_dependent = correlation > max(
        _DEPENDENT, _DEVIATIONS / min(table.rows_used, _SEEN_ROWS) ** 0.5
    )
    return correlation if is_dependent and not any(map(_is_sorted, columns)) else None


def is_mostly_dots(data: Points, bandwidth: Bandwidth) -> bool:
    """Whether most of the area that the kernels cover is that of lone rows.

    Maps and tori ignore z.
    """
    spheres, widths = jax.tree.leaves(data.x)[:2], jax.tree.leaves(bandwidth.h)
    columns = [
        column for x, h in zip(spheres, widths, strict=False) for column in np.asarray(x).T / h
    ]
    if data.z is not None and len(columns) <= 2:
        columns.append(np.asarray(data.z) / bandwidth.g)
    factors = np.random.default_rng(0).integers(2**62, size=len(columns))
    boxes = factors @ np.floor(np.array(columns) / _BOX).astype(np.int64)  # Hashed
    counts = np.unique(boxes, return_counts=True)[1]
    return bool(np.count_nonzero(counts == 1) > max(len(counts) / 2, _FEWEST_DOTS))
