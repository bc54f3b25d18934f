"""A density of two angles, unrolled."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jdirlin._base.dials import Dial, read_dial
from jdirlin._factors.kernels import require_default_kernel
from jdirlin._grids.torus import tabulate_torus
from jdirlin._kde.kde import KDE
from jdirlin.plot._axes import PLAIN, admit_smoothing, axes_for, per, turn_marks
from jdirlin.plot._shading import PROBABILITIES, Mesh, read_probabilities, shade

_STARTS = {"angle": -180, "dihedral": -180}


def _dress(axis: Axis, dial: Dial, label: str) -> None:
    axis.set_ticks(*turn_marks(dial), fontsize="small")
    axis.set_label_text(label, **PLAIN)


def _read_torus(kde: KDE) -> KDE:
    x = kde.data.x if isinstance(kde, KDE) else None
    if not isinstance(x, tuple) or [np.shape(part)[1:] for part in x] != [(2,), (2,)]:
        raise ValueError(
            "torus needs a KDE whose x is a tuple of two arrays of shape (n, 2); "
            'of more spheres, choose two, as in kde.marginal("x[0]", "x[2]")'
        )
    require_default_kernel(kde.kernel, "a picture")
    return kde.marginal("x")


def torus(
    kde: KDE,
    *,
    dials: tuple[str, str] = ("compass", "compass"),
    labels: tuple[str, str] | None = None,
    probabilities: Sequence[float] = PROBABILITIES,
    ax: Axes | None = None,
) -> Axes:
    """The density of two angles, the first across and the second up. Any ``z`` is integrated out.

    Args:
        kde: With ``x`` a tuple of two arrays of shape ``(n, 2)``.
        dials: What each angle is, as for :func:`rose`. Here an ``"angle"``, too, runs from -180
            to 180.
        labels: The names of the two, as plain text.
        probabilities: For each, a contour encloses the densest region that holds it.
        ax: Ordinary axes. By default, a new figure.

    Example:
        >>> from jdirlin import plot
        >>> data = jd.Points(x=(jd.from_compass([80, 260]), jd.from_compass([15 * 3, 15 * 14])))
        >>> plot.torus(jd.KDE(data, jd.Bandwidth(0.4)), dials=("compass", "hours")).get_ylabel()
        'Time of day'
    """
    kde, (shares, _) = _read_torus(kde), read_probabilities(probabilities)
    for name, pair in (("dials", dials), ("labels", dials if labels is None else labels)):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair, one for each angle; got {pair!r}")
    faces = [read_dial(dial)._replace(start=_STARTS.get(dial, 0)) for dial in dials]
    if labels is None:
        first, second = (face.label for face in faces)
        labels = (f"{first} 1", f"{second} 2") if first == second else (first, second)
    ax = axes_for(ax, "rectilinear", (4.2, 4.2), 1.4)
    grid = tabulate_torus(kde, faces)
    across, up = grid.nodes
    for axis, face, label in zip((ax.xaxis, ax.yaxis), faces, labels, strict=True):
        _dress(axis, face, label)
    ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    measure = " ".join(per(face.unit) for face in faces)
    shade(ax, grid, Mesh(across, up, grid.density.T), shares, measure, 1.07)
    admit_smoothing(ax, grid, None)
    return ax
