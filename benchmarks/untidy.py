"""The default bandwidth on untidy data: python benchmarks/untidy.py [ties series bounds adaptive]

Errors are integrated on a grid, against the models' own densities.
"""

import argparse

import numpy as np
from accuracy import Truth, row
from models import BOUNDED, CYLINDER, SERIES, SEVERAL_SCALES, SPHERE, angle_of, on_circle
from scipy import optimize

import jdirlin as jd


def header(title, *names):
    print(f"\n{title}\n")
    row(names[0], names[1:])
    row("---", ["---"] * (len(names) - 1))


def mean_error(truth, estimates):
    axes, ends = jd.Points(truth.x, truth.z), np.r_[0.5, np.ones(len(truth.z) - 2), 0.5]
    errors = [np.asarray(estimate.grid(axes)) - truth.density for estimate in estimates]
    return np.mean([truth.integral(ends * error**2) for error in errors])


def least_error(truth, estimates):
    """With the one bandwidth that is best for all these samples, in hindsight."""

    def log_error(logs):
        bandwidth = jd.Bandwidth(*np.exp(logs))
        fixed = [jd.KDE(e.data, bandwidth, lower=e.lower, upper=e.upper) for e in estimates]
        return np.log(mean_error(truth, fixed))

    start = np.log([e.bandwidth for e in estimates]).mean(axis=0)
    options = {"initial_tr_radius": 0.3, "final_tr_radius": 0.02}
    return np.exp(optimize.minimize(log_error, start, method="COBYQA", options=options).fun)


def samples_of(model, n, repeats, **options):
    rng = np.random.default_rng([n, len(model.name)])
    return [jd.Points(*model.draw(rng, n, **options)) for _ in range(repeats)]


def _rounded(values, step):
    return np.round(values / step) * step


FAULTS = {
    "z at 0": lambda x, z: (x, 0 * z),
    "x at one point": lambda x, z: (np.eye(x.shape[1])[[1] * len(x)], z),
    "z to a half": lambda x, z: (x, _rounded(z, 0.5)),
    "x to 15 degrees": lambda x, z: (on_circle(_rounded(angle_of(x), np.pi / 12)), z),
}


def ties(repeats=2):
    header("Bandwidth over that for the clean rows: range", "fault", "share", "n = 300", "n = 4000")
    for name, fault in FAULTS.items():
        models = CYLINDER + SPHERE * ("degrees" not in name)
        for share in (0.1, 0.5):
            cells = []
            for n in (300, 4000):
                ratios = []
                for data in (d for model in models for d in samples_of(model, n, repeats)):
                    hit = np.random.default_rng(0).random(n) < share
                    x, z = fault(*data)
                    spoilt = jd.Points(np.where(hit[:, None], x, data.x), np.where(hit, z, data.z))
                    clean, chosen = (jd.select_bandwidth(d) for d in (data, spoilt))
                    kept = [not (clean.uniform or chosen.uniform), True]
                    ratios += list(np.divide(chosen.bandwidth, clean.bandwidth)[kept])
                within = np.mean(np.abs(np.subtract(ratios, 1)) <= 0.3)
                cells.append(f"{min(ratios):.2f} to {max(ratios):.2f} ({within:.0%} within 0.3)")
            row(name, [f"{share:.0%}", *cells])


def series(n=4000, repeats=30):
    header("ISE over the best", "wind", "lag-1 correlation", "plain", "series", "effective n")
    for model in SERIES:
        truth = Truth(model, 1)
        for rho in (0.0, 0.9, 0.98):
            samples = samples_of(model, n, repeats, rho=rho)
            plain, aware = (
                [jd.KDE.fit(data, lower=0, series=flag) for data in samples]
                for flag in (False, True)
            )
            best, size = least_error(truth, aware), np.median([e.selection.n for e in aware])
            errors = [float(mean_error(truth, fits) / best) for fits in (plain, aware)]
            row(model.name, [rho, *errors, f"{size:.0f}"])


def bounds(repeats=20):
    names = [f"{n}: {kind}" for n in (200, 2000) for kind in ("unaware", "aware")]
    header("ISE of the reflected estimate over the best, by n and selector", "model", *names)
    for model in BOUNDED:
        truth, (lower, upper), cells = Truth(model, 1), model.span, []
        for n in (200, 2000):
            samples = samples_of(model, n, repeats)
            aware = [jd.KDE.fit(data, lower=lower, upper=upper) for data in samples]
            unaware = [
                jd.KDE(data, jd.select_bandwidth(data).bandwidth, lower=lower, upper=upper)
                for data in samples
            ]
            best = least_error(truth, aware)
            cells += [float(mean_error(truth, fits) / best) for fits in (unaware, aware)]
        row(model.name, cells)


def adaptive(n=1000, repeats=10):
    header("ISE over that of the best fixed bandwidth", "model", "fixed", "adaptive")
    for models, q in ((SEVERAL_SCALES, 1), (CYLINDER, 1), (SPHERE, 2)):
        ratios = []
        for model in models:
            truth, samples = Truth(model, q), samples_of(model, n, repeats)
            scaled = [jd.KDE.fit(data, adaptive=True) for data in samples]
            fixed = [jd.KDE(e.data, e.bandwidth) for e in scaled]
            best = least_error(truth, fixed)
            ratios.append([float(mean_error(truth, fits) / best) for fits in (fixed, scaled)])
            row(f"{model.name}, q = {q}", ratios[-1])
        row("mean", np.mean(ratios, axis=0))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ties, series, bounds, adaptive)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
