"""The size, power and speed of independence_test. Run: python benchmarks/independence.py"""

import itertools
import time

import jax
import numpy as np
from models import CYLINDER, SERIES, SPHERE

import jdirlin as jd

SAMPLES, ROWS, PERMUTATIONS = 400, 50, 99
DEPENDENT = (
    "the paper's",
    "spike on a hill",
    "six modes",
    "wind",
    "double wave",
    "fan",
    "tilted arc",
)


@jax.jit
def rejections(key, x, z):
    def pvalue(row):
        return jd.independence_test(row[0], jd.Points(*row[1:]), permutations=PERMUTATIONS).pvalue

    return (jax.lax.map(pvalue, (jax.random.split(key, len(x)), x, z)) < 0.0501).mean()


def size_and_power(rng):
    print("| Space | Model | Size | Power |\n|---|---|---|---|")
    sizes = []
    for space, models in (("cylinder", CYLINDER), ("sphere x line", SPHERE)):
        for model in (model for model in models if model.name in DEPENDENT):
            x, z = model.draw(rng, SAMPLES * ROWS)
            # Rows in one order keep the dependence; in two, only the marginals are left.
            first, second = (rng.permutation(len(z)).reshape(SAMPLES, ROWS) for _ in range(2))
            key = jax.random.key(rng.integers(2**31))
            size, power = (rejections(key, x[first], z[order]) for order in (second, first))
            sizes.append(size)
            print(f"| {space} | {model.name} | {size:.3f} | {power:.2f} |")
    print(f"mean size {np.mean(sizes):.4f}")


def series(rng, rows=500):
    """The size is that of one series' directions with another's speeds."""
    print("| Wind | Lag-1 correlation | Size as independent | Size with series | Power |")
    print("|---" * 5 + "|")

    def rate(pairs, flag):
        key = jax.random.key(0)
        tests = [jd.independence_test(key, jd.Points(*pair), series=flag) for pair in pairs]
        return f"{np.mean([test.pvalue <= 0.05 for test in tests]):.3f}"

    for model, rho in itertools.product(SERIES, (0, 0.9, 0.98)):
        samples = [model.draw(rng, rows, rho) for _ in range(SAMPLES + 1)]
        apart = [(x, z) for (x, _), (_, z) in itertools.pairwise(samples)]
        rates = rate(apart, False), rate(apart, True), rate(samples[: SAMPLES // 4], True)
        print(f"| {model.name} | {rho} | {' | '.join(rates)} |", flush=True)


def speed(rng):
    wind = next(model for model in CYLINDER if model.name == "wind")
    for rows in (1000, 8760, 87600):
        data = jd.Points(*wind.draw(rng, rows))
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            jax.block_until_ready(jd.independence_test(jax.random.key(0), data))
            seconds.append(time.perf_counter() - start)
        print(f"{rows} rows: {seconds[1]:.2f} s; first call {seconds[0]:.1f} s")


if __name__ == "__main__":
    size_and_power(np.random.default_rng(0))
    series(np.random.default_rng(0))
    speed(np.random.default_rng(0))
