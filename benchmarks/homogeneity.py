"""The size, power and speed of homogeneity_test. Run: python benchmarks/homogeneity.py"""

import itertools
import time

import jax
import numpy as np
from accuracy import row
from models import CYLINDER, SERIES, SPHERE, angle_of, on_circle
from untidy import header

import jdirlin as jd

RUNS, PERMUTATIONS = 400, 199
MODELS = {"cylinder": CYLINDER[6], "sphere x line": SPHERE[1]}


def rate(draw, runs=RUNS, **options):
    """Of rejections at 5%."""
    keys = jax.random.split(jax.random.key(0), runs)
    tests = [
        jd.homogeneity_test(key, *draw(), permutations=PERMUTATIONS, **options) for key in keys
    ]
    return np.mean([test.pvalue < 0.0501 for test in tests])


def watson(first, second):
    """Watson's two-sample U**2, the usual test on the circle."""
    order = np.argsort(np.r_[first, second])
    gaps = np.cumsum(
        np.r_[np.full(len(first), 1 / len(first)), np.full(len(second), -1 / len(second))][order]
    )
    return gaps.var() * len(first) * len(second) / len(order)


def on_the_circle(rng, n=50):
    header(f"Two samples of {n}", "second sample", "ours", "Watson's U2")

    def modes(count, kappa, turn=0):
        return rng.vonmises(turn + 2 * np.pi * rng.integers(count, size=n) / count, kappa)

    cases = {
        "the same law": lambda: (modes(1, 2), modes(1, 2)),
        "turned by 0.5": lambda: (modes(1, 2), modes(1, 2, 0.5)),
        "more concentrated": lambda: (modes(1, 2), modes(1, 5)),
        "two modes, turned by 0.3": lambda: (modes(2, 8), modes(2, 8, 0.3)),
        "three modes against none": lambda: (modes(1, 0), modes(3, 12)),
    }
    for name, draw in cases.items():
        ours = rate(lambda draw=draw: [jd.Points(on_circle(a)) for a in draw()])
        row(name, [f"{ours:.3f}", f"{np.mean([watson(*draw()) > 0.187 for _ in range(4000)]):.3f}"])


def with_a_line(rng):
    header("The last sample has z moved by half its deviation", "space", "sizes", "size", "power")
    for (space, model), sizes in itertools.product(MODELS.items(), ((100, 100), (30, 200, 100))):

        def draw(shift, model=model, sizes=sizes):
            *samples, (x, z) = (model.draw(rng, n) for n in sizes)
            return [jd.Points(*a) for a in (*samples, (x, z + shift * z.std()))]

        row(
            space,
            [
                str(sizes),
                f"{rate(lambda draw=draw: draw(0)):.3f}",
                rate(lambda draw=draw: draw(0.5), 100),
            ],
        )


def series(rng, n=300):
    header(
        f"Two winds of {n} rows",
        "lag-1 correlation",
        "size as independent",
        "size with series",
        "power, turned by 0.7",
    )
    for rho in (0, 0.7, 0.9):

        def draw(turn=0, rho=rho):
            (x, z), other = (SERIES[0].draw(rng, n, rho) for _ in range(2))
            return jd.Points(on_circle(angle_of(x) + turn), z), jd.Points(*other)

        rates = (
            rate(draw),
            rate(draw, series=True),
            rate(lambda draw=draw: draw(0.7), 100, series=True),
        )
        row(str(rho), [f"{a:.3f}" for a in rates])


def speed(rng):
    for n in (500, 500, 4380, 15_000):
        samples = [jd.Points(*MODELS["cylinder"].draw(rng, n)) for _ in range(2)]
        start = time.perf_counter()
        jax.block_until_ready(jd.homogeneity_test(jax.random.key(0), *samples))
        print(f"two samples of {n}: {time.perf_counter() - start:.2f} s", flush=True)


if __name__ == "__main__":
    for part in (speed, on_the_circle, with_a_line, series):
        part(np.random.default_rng(0))
