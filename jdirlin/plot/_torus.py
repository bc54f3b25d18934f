"""A density of two angles, unrolled."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jdirlin._base.inputs import require_choice
from jdirlin._factors.kernels import require_default_kernel
from jdirlin._grids.torus import DIALS, tabulate_torus
from jdirlin._kde.kde import KDE
from jdirlin.plot._axes import PLAIN, POINTS, admit_smoothing, axes_for
from jdirlin.plot._shading import PROBABILITIES, Mesh, read_probabilities, shade

_LABELS = {"compass": "Direction", "angle": "Angle", "hours": "Time of day"}


def _dress(axis: Axis, name: str, label: str) -> None:
    ticks = DIALS[name].start + np.linspace(0, DIALS[name].turn, 9)
    texts = {
        "compass": [*POINTS, POINTS[0]],
        "angle": [f"{tick:g}°".replace("-", "\N{MINUS SIGN}") for tick in ticks],
        "hours": [f"{tick:02.0f}:00" for tick in ticks],
    }
    axis.set_ticks(ticks, texts[name], fontsize="small")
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
        dials: What each angle is: ``"compass"``, from :func:`from_compass`; ``"angle"``, from
            :func:`from_angle`; or ``"hours"``, from ``from_compass(15 * hours)``.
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
    for name in dials:
        require_choice("each of dials", name, DIALS)
    if labels is None:
        first, second = (_LABELS[name] for name in dials)
        labels = (f"{first} 1", f"{second} 2") if first == second else (first, second)
    ax = axes_for(ax, "rectilinear", (4.2, 4.2), 1.4)
    grid = tabulate_torus(kde, [DIALS[name] for name in dials])
    across, up = grid.nodes
    measure = " ".join(f"per {DIALS[name].unit}" for name in dials)
    shade(ax, grid, Mesh(across, up, grid.density.T), shares, measure, 1.05)
    for axis, name, label in zip((ax.xaxis, ax.yaxis), dials, labels, strict=True):
        _dress(axis, name, label)
    ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    admit_smoothing(ax, grid, None)
    return ax
