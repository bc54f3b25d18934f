"""Two real data sets, for examples."""

from importlib import resources

import numpy as np


def _columns(name: str) -> dict[str, np.ndarray]:
    _credit, header, *rows = (
        resources.files(__name__).joinpath(name).read_text("utf-8").splitlines()
    )
    return dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))


def load_wind() -> dict[str, np.ndarray]:
    """A year of hourly wind at Greensboro, North Carolina: ``direction`` and ``speed`` (m/s).

    Directions are compass degrees in steps of 10, with north as 360. A direction of 0 is undefined:
    1050 calms, and 8 other hours. Speeds are whole knots, converted. From NREL's TMY3 (Wilcox and
    Marion 2008), based on NOAA observations.

    Example:
        >>> wind = jd.load_wind()
        >>> print(len(wind["speed"]), np.sum(wind["direction"] > 0))
        8760 7702
    """
    return _columns("greensboro.csv")


def load_ridgecrest() -> dict[str, np.ndarray]:
    """The Ridgecrest earthquakes of July 2019: ``lat``, ``lon``, ``depth`` (km) and ``magnitude``.

    From the USGS ANSS Comprehensive Catalog. Negative depths lie above sea level.

    Example:
        >>> len(jd.load_ridgecrest()["depth"])
        829
    """
    return _columns("ridgecrest.csv")
