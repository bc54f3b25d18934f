"""What the user should know of a selection, in words."""

import jax
import numpy as np

from jdirlin._base.inputs import Inputs
from jdirlin._cli.angles import Angle, angles_of
from jdirlin._cli.patterns import is_mostly_dots
from jdirlin._selection.result import Selection
from jdirlin._selection.subsample import subsample
from jdirlin._selection.survey import SURVEYED_ROWS, survey
from jdirlin._sums.sample import read_sample
from jdirlin._tables import Table

_SUBSAMPLED = "The bandwidth's criterion was estimated from a subsample."
_NEGLIGIBLE = 0.005  # A share of the rows


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _largest_piles(table: Table, n: float | None) -> list[np.ndarray]:
    """The point of each factor's."""
    read = Inputs(table.data)
    sample = subsample(read_sample(read, table.data, table.weights, n)[1], SURVEYED_ROWS)
    piles = []
    for points, found in zip(sample.points, survey(sample), strict=True):
        values, which = np.unique(points, axis=0, return_inverse=True)
        piles.append(
            values[np.bincount(which.ravel(), sample.weights * found.excess.piled).argmax()]
        )
    return piles


def _in_words(point: np.ndarray, angle: Angle | None) -> str:
    return f"{point[0]:.6g}" if angle is None else angle.point_in_words(point)


def _plural(angle: Angle | None) -> str:
    if angle is None:
        return "linear values"
    return "positions" if angle.on_sphere else "times" if angle.is_clock else "directions"


def _ties(table: Table, choice: Selection, n: float | None) -> list[str]:
    notes, told = [], 0.0
    found = (map(float, jax.tree.leaves(a)) for a in (choice.piled, choice.heaped, choice.heaping))
    variables = [*angles_of(table), None]  # The last is for any linear column.
    for place, (angle, piled, heaped, step) in enumerate(zip(variables, *found, strict=False)):
        name = _plural(angle)
        told += piled + heaped
        if piled > _NEGLIGIBLE:
            largest = _in_words(_largest_piles(table, n)[place], angle)
            notes.append(
                f"{_percent(piled)} of the {name} pile up on single values, chiefly on {largest}. "
                "They are in the density, but had no say in the bandwidth."
            )
        if heaped > _NEGLIGIBLE:
            size = f"{step:.3g}" if angle is None else angle.size_in_words(step)
            notes.append(
                f"{_percent(heaped)} of the {name} are rounded more coarsely than the rest, to "
                f"{size}. The bandwidth was chosen as if they were not."
            )
    if (copies := float(choice.untied) - told) > _NEGLIGIBLE:
        notes.append(
            f"{_percent(copies)} of the rows are copies of others. They are in the density, but "
            "were merged to choose the bandwidth."
        )
    return notes


def _floors(choice: Selection, other_cause: str = "") -> list[str]:
    return [
        f"{name} is held at half the step to which the data are rounded{other_cause}."
        for name, floored in zip("hg", choice.floored, strict=True)
        if any(jax.tree.leaves(floored))
    ]


def regression_remarks(table: Table, choice: Selection) -> list[str]:
    notes = _floors(choice, ", or so wide that rows reach each other")
    if choice.uniform:
        notes.append("The response changes little or smoothly with direction, so h is very large.")
    if table.data.z is not None and choice.bandwidth.g > np.ptp(table.data.z):
        notes.append("The response is straight or level in the linear column, so g is very large.")
    if choice.subsampled:
        notes.append(_SUBSAMPLED)
    if not choice.converged:
        notes.append("The search did not converge. Try the other --degree, or give --h and --g.")
    return notes


def remarks(table: Table, choice: Selection, n: float | None, adaptive: bool) -> list[str]:
    notes = _floors(choice)
    if choice.uniform:
        notes.append("The directions look uniform, so h is very large; 100 stands for infinity.")
    notes += _ties(table, choice, n)
    if choice.subsampled:
        notes.append(_SUBSAMPLED)
    if not choice.converged:
        notes.append("The search did not converge. Try another --method, or give --h and --g.")
    if not adaptive and is_mostly_dots(table.data, choice.bandwidth):
        notes.append(
            "With one bandwidth, most of the picture is dots around single rows. --adaptive widens "
            "the kernels where the rows are few."
        )
    return notes
