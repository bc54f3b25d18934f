"""The facts of a run, for JSON, and the same in words."""

from typing import NotRequired, TypedDict

import numpy as np

from jdirlin._base.dials import (
    DIALS,
    EARTH_RADIUS,
    bandwidth_in_words,
    coordinates,
    mean_in_words,
    to_latlon,
    wrapped,
)
from jdirlin._cli.angles import Angle
from jdirlin._cli.dials import strike_to_column
from jdirlin._cli.model import Model
from jdirlin._cli.words import in_flags, printable
from jdirlin._tables import Table

_NO_DIRECTION = 1e-9  # A mean's length, or an axis's lead, that is no more than rounding


class GridFacts(TypedDict):
    file: str
    measure: str
    mass: float | None  # None for a regression
    h: float | None
    g: float | None


class _Response(TypedDict):
    mean: float
    unit: str | None
    degree: int
    explained: float | None  # The share of its variance, in rows that were left out


class _Mean(TypedDict, total=False):
    """In degrees, of the columns given as --lat and --lon, or else from 0 to 360."""

    mean_lat: float | None
    mean_lon: float | None
    mean_direction_deg: float | None


class _Angle(TypedDict):
    h: float | None
    h_deg: float | None
    h_km: NotRequired[float]


class _Direction(_Mean, _Angle):
    column: str | int | None
    kind: str  # Its dial
    axial: bool
    mean: dict[str, float] | None  # In the dial's own coordinates


class Facts(_Mean, _Angle):
    """What ``--json`` prints."""

    rows_read: int
    rows_used: int
    dropped: dict[str, int]
    columns: dict[str, str | int]
    linear_mean: float | None
    linear_unit: str | None
    g: float | None
    method: str
    converged: bool | None
    effective_n: float | None
    series: bool
    scales: list[float] | None  # The least, the median and the greatest
    lower: float | None
    upper: float | None
    axial: bool
    directions: list[_Direction]  # The first one's mean and ``h`` are also above.
    response: _Response | None
    plot: str | None
    grid: GridFacts | None
    notes: list[str]


def _mean_direction(x: np.ndarray, weights: np.ndarray, axial: bool) -> np.ndarray | None:
    """The mean vector or the principal axis; None where the data favour none."""
    if not axial:
        mean = weights @ x
        return mean if np.linalg.norm(mean) > _NO_DIRECTION else None
    sizes, axes = np.linalg.eigh((x.T * weights) @ x)
    principal = axes[:, -1] * np.copysign(1, axes[-1, -1])
    return principal if sizes[-1] - sizes[-2] > _NO_DIRECTION else None


def _in_degrees(table: Table, angle: Angle, axial: bool, mean: np.ndarray | None) -> _Mean:
    if not angle.on_sphere:
        if mean is None:
            return {"mean_direction_deg": None}
        degrees = wrapped(DIALS[angle.kind].degrees(mean), 180 if axial else 360)
        return {"mean_direction_deg": float(degrees)}
    if mean is None:
        return {"mean_lat": None, "mean_lon": None}
    lat, lon = to_latlon(mean)
    if angle.kind == "poles":
        plane = coordinates("poles", mean)
        lat, lon = plane["dip"], wrapped(plane["strike"] + strike_to_column(table), start=-180)
    return {"mean_lat": float(lat), "mean_lon": float(lon)}


def _width(angle: Angle | None, h: float | None) -> _Angle:
    width: _Angle = {"h": h, "h_deg": h and float(np.degrees(h))}
    if h and angle is not None and angle.on_sphere:
        width["h_km"] = h * EARTH_RADIUS
    return width


def _direction(
    table: Table, angle: Angle, h: float, axial: bool, weights: np.ndarray
) -> _Direction:
    mean, place = _mean_direction(angle.x, weights, axial), None
    if mean is not None:
        place = {name: float(value) for name, value in coordinates(angle.kind, mean, axial).items()}
    return {
        "column": angle.column,
        "kind": angle.kind,
        "axial": axial,
        "mean": place,
        **_in_degrees(table, angle, axial, mean),
        **_width(angle, h),
    }


def _first_mean(directions: list[_Direction]) -> _Mean:
    if directions and "mean_lat" in directions[0]:
        return {"mean_lat": directions[0]["mean_lat"], "mean_lon": directions[0]["mean_lon"]}
    return {"mean_direction_deg": directions[0]["mean_direction_deg"] if directions else None}


def _response(model: Model, weights: np.ndarray) -> _Response | None:
    if (fit := model.regression) is None:
        return None
    values, choice = np.asarray(fit.response), model.selection
    varies = np.ptp(values) > 0
    return {
        "mean": float(weights @ values),
        "unit": model.table.units.get("response"),
        "degree": fit.degree,
        "explained": -float(np.expm1(choice.criterion(fit.bandwidth)))
        if choice and varies
        else None,
    }


def collect(model: Model) -> Facts:
    table, choice = model.table, model.selection
    weights = np.ones(table.rows_used) if table.weights is None else table.weights
    weights = weights / weights.sum()
    angles, axial = model.angles, np.broadcast_to(model.shape.axial, len(model.h)).tolist()
    directions = [
        _direction(table, angle, h, flag, weights)
        for angle, h, flag in zip(angles, model.h, axial, strict=True)
    ]
    return {
        "rows_read": table.rows_read,
        "rows_used": table.rows_used,
        "dropped": dict(table.dropped),
        "columns": dict(table.columns),
        **_first_mean(directions),
        "linear_mean": None if table.data.z is None else float(weights @ table.data.z),
        "linear_unit": table.units.get("linear"),
        **_width(next(iter(angles), None), next(iter(model.h), None)),
        "g": model.g,
        "method": choice.method if choice else "given",
        "converged": bool(choice.converged) if choice else None,
        "effective_n": float(choice.n) if choice else None,
        "series": bool(choice and choice.series),
        "scales": None if model.scales is None else np.quantile(model.scales, [0, 0.5, 1]).tolist(),
        "lower": model.shape.lower,
        "upper": model.shape.upper,
        "axial": bool(np.any(model.shape.axial)),
        "directions": directions,
        "response": _response(model, weights),
        "plot": None,
        "grid": None,
        "notes": [in_flags(note) for note in table.notes] + model.notes,
    }


def _in_words(direction: _Direction) -> tuple[str, str, str]:
    """What its mean is called, that mean, and its bandwidth."""
    dial = direction["kind"]
    name, mean = mean_in_words(dial, direction["mean"], direction["axial"])
    return name, mean, bandwidth_in_words(dial, direction["h"] or 0.0)


def summary(facts: Facts) -> str:
    unit = f" {facts['linear_unit']}" if facts["linear_unit"] else ""
    dropped = ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in facts["dropped"].items())
    lines = {
        "Columns": ", ".join(f"{role} {name!r}" for role, name in facts["columns"].items()),
        "Rows": f"{facts['rows_used']} used of {facts['rows_read']}",
        "Dropped": dropped or "none",
    }
    directions = list(map(_in_words, facts["directions"]))
    numbers = [f" {index + 1}" * (len(directions) > 1) for index in range(len(directions))]
    lines |= {
        name + number: mean for (name, mean, _), number in zip(directions, numbers, strict=True)
    }
    if facts["g"]:
        lines["Linear mean"] = f"{facts['linear_mean']:.6g}{unit}"
    if response := facts["response"]:
        lines["Response mean"] = f"{response['mean']:.6g} {response['unit'] or ''}".strip()
        lines["Regression"] = "local " + ("plane" if response["degree"] else "mean")
        if (explained := response["explained"]) is not None:
            share = f"{explained:.0%}" if explained > 0 else "none"
            lines["Regression"] += f", explaining {share} of the variance of rows left out"
    lines |= {f"h{number}": h for (*_, h), number in zip(directions, numbers, strict=True)}
    if facts["g"]:
        lines["g"] = f"{facts['g']:.4g}{unit}" + " in the unit of the file" * (not unit)
    if facts["scales"]:
        least, median, most = (float(f"{scale:.2g}") for scale in facts["scales"])
        lines["Adaptive"] = f"each row has {least:g} to {most:g} times that; the median, {median:g}"
    verdict = {True: ", converged", False: ", NOT converged", None: ""}[facts["converged"]]
    lines["Method"] = facts["method"] + verdict
    if facts["series"]:
        lines["Series"] = f"worth {facts['effective_n']:.0f} independent rows"
    if facts["lower"] is not None:
        lines["Lower bound"] = f"{facts['lower']:g}{unit}"
    if facts["upper"] is not None:
        lines["Upper bound"] = f"{facts['upper']:g}{unit}"
    if facts["plot"]:
        lines["Figure"] = facts["plot"]
    if grid := facts["grid"]:
        measure = grid["measure"]
        if "h_km" in facts and facts["directions"][0]["kind"] != "earth":
            measure = measure.replace("km2", "steradian", 1)  # The file has both.
        lines["Grid"] = f"{grid['file']}, {measure}"
        if grid["mass"] is not None:
            lines["Grid"] += f", holding {grid['mass']:.2%}"
    rows = [f"{name:15} {value}" for name, value in lines.items()]
    return "\n".join(map(printable, rows + [f"Note: {note}" for note in facts["notes"]]))
