"""A regression on a regular grid, for pictures and for the CSV file."""

from typing import NamedTuple

import numpy as np

from jdirlin._base.dials import Dial
from jdirlin._base.records import Bandwidth, Points
from jdirlin._grids.grid import TAIL, span
from jdirlin._kde.regression import Regression

FEWEST_ROWS = 2.0  # Of support; a fit on fewer is mostly noise, and would set the colours' scale.
_NEAR_H, _NEAR_G, _NEAR_ROWS = 0.2, 1 / 15, 0.5  # Radians; of the range of z; the support at those
_BEARINGS, _VALUES = (180, 720), (100, 400)  # Steps, beside the other variable and alone


class Fitted(NamedTuple):
    """Each array has an axis for the bearing and one for ``z``, if the data have them."""

    bearing: np.ndarray | None  # In degrees, short of a whole turn
    z: np.ndarray | None
    values: np.ndarray  # NaN where there are no data to go on
    support: np.ndarray
    is_near: np.ndarray  # To the rows themselves, however wide the bandwidth

    def shown(self) -> np.ndarray:
        return np.where(self.is_near & (self.support >= FEWEST_ROWS), self.values, np.nan)


def _values(model: Regression, steps: int) -> np.ndarray:
    z = np.asarray(model.data.z, np.float64).ravel()
    weights = np.ones(len(z)) if model.weights is None else np.asarray(model.weights, np.float64)
    low, high = span(z, weights, TAIL)
    if low == high:
        raise ValueError("data.z is constant, so there is nothing to draw along it")
    return np.linspace(0 if 0 < low < (high - low) / 2 else low, high, steps + 1)


def tabulate_fit(model: Regression, dial: Dial) -> Fitted:
    if not isinstance(model, Regression):
        raise ValueError(f"model must be a Regression; got {type(model).__name__}")
    (x, z), response = model.data, model.response
    if (
        isinstance(x, tuple)
        or (x is not None and x.shape[1] != 2)
        or (z is not None and z.size > len(z))
    ):
        raise ValueError("a picture of a regression takes one circle, one column of z, or both")
    if isinstance(response, Points) or np.ndim(response) > 1:
        raise ValueError("a picture of a regression takes a response of shape (n,)")
    is_alone, bearing, values, at = x is None or z is None, None, None, Points()
    if z is not None:
        values = _values(model, _VALUES[is_alone])
        at = at._replace(z=values.reshape(-1, *z.shape[1:]))
    if x is not None:
        bearing = np.linspace(0, 360, _BEARINGS[is_alone], endpoint=False)
        at = at._replace(
            x=dial.vectors((bearing if is_alone else bearing[:, None]) * dial.turn / 360)
        )
    h, g = model.bandwidth
    narrow = Bandwidth(
        None if h is None else np.minimum(h, _NEAR_H),
        None if g is None or values is None else np.minimum(g, _NEAR_G * np.ptp(values)),
    )
    near = Regression(model.data, response, narrow, weights=model.weights).support(at)
    fit, support = (np.asarray(ask(at), np.float64) for ask in (model.predict, model.support))
    return Fitted(bearing, values, fit, support, np.asarray(near) >= _NEAR_ROWS)
