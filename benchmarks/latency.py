"""The time to an answer, as a share of the last release's: python benchmarks/latency.py [PART ...]

Each version runs each part in a fresh process, with no compilation cache and in float32.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from release import LATEST, versions

FIRST_ROWS, FURTHER_ROWS = 1000, (50, 2500)


def seconds(function, *arguments):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def sample(n):
    from workloads import sample

    return sample(1, n, "float32", seed=n)


def questions():
    """Each takes the data. The first two are timed as a process's first calls too."""
    import jax

    import jdirlin as jd

    widths, at, key = jd.Bandwidth(0.2, 0.3), sample(100), functools.partial(jax.random.key, 0)
    others = ("rot", "ami", "emi", "bootstrap", "lcv", "lscv")
    return {
        '"auto"': jd.select_bandwidth,
        "kde_pdf": lambda data: jd.kde_pdf(data, data, widths),
        **{f'"{name}"': functools.partial(jd.select_bandwidth, method=name) for name in others},
        "kde_logpdf": lambda data: jd.kde_logpdf(data, data, widths),
        "kde_grid": lambda data: jd.kde_grid(at, data, widths),
        "kde_sample": lambda data: jd.kde_sample(key(), 100, data, widths),
        "conditional_pdf": lambda data: jd.conditional_pdf(at, data, widths, given="x"),
        "conditional_mean": lambda data: jd.conditional_mean(at.x, data, widths),
        "conditional_quantile": lambda data: jd.conditional_quantile(at.x, 0.9, data, widths),
        "sector_probability": lambda data: jd.sector_probability(at.x[:16], 0.4, data, widths),
        "kde_modes": lambda data: jd.kde_modes(data, widths),
        "kde_interval": lambda data: jd.kde_interval(at, data, widths),
        "independence_test": lambda data: jd.independence_test(key(), data),
    }


def first():
    data, (select, density, *_) = sample(FIRST_ROWS), questions().values()
    times = {
        "First select_bandwidth": seconds(select, data),
        "Then kde_pdf": seconds(density, data),
    }
    return times | {"Both": sum(times.values())}


def further():
    times = {}
    # Questions share programs, so each gets sizes that no other has seen.
    for extra, (name, call) in enumerate(questions().items()):
        seconds(call, sample(FIRST_ROWS))
        times |= {f"{name}, new n near {n}": seconds(call, sample(n + extra)) for n in FURTHER_ROWS}
    return times


def commands():
    import numpy as np

    def run(*arguments):
        command = [sys.executable, "-m", "jdirlin", *arguments]
        subprocess.run(command, check=True, capture_output=True)

    x, z = sample(3000)
    table = np.c_[np.degrees(np.arctan2(*x.T)) % 360, np.exp(z / 2)]
    np.savetxt("wind.csv", table, "%.2f", ",", header="direction,speed", comments="")
    return {
        "jdirlin demo, cold": seconds(run, "demo"),
        "jdirlin fit --plot, then": seconds(run, "fit", "wind.csv", "--plot", "wind.png"),
    }


def compiling(gradient):
    import jax

    import jdirlin as jd

    def h(data):
        return jd.select_bandwidth(data).bandwidth.h

    function, data = jax.jit(jax.grad(h) if gradient else h), sample(2500)
    name = "Compiling its gradient" if gradient else "Compiling jit(select_bandwidth)"
    return {name: seconds(lambda: function.lower(data).compile())}


def compiling_for_cuda(name):
    from h100 import compile_for_h100
    from questions import WORK, Case

    work = WORK[name]
    compiled = compile_for_h100(work.question, Case.of(work.rows, work.q))
    return {f"Compiling {name} for CUDA": compiled.seconds}


PARTS = {
    "first": first,
    "further": further,
    "commands": commands,
    "jit": functools.partial(compiling, False),
    "grad": functools.partial(compiling, True),
}
# These need the CUDA compiler, and run only if they are named.
CUDA_PARTS = {
    "cuda-mise": functools.partial(compiling_for_cuda, "exact_mise + gradient"),
    "cuda-jit": functools.partial(compiling_for_cuda, "select_bandwidth"),
}


def in_fresh_process(part, package):
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTHONPATH": package, "XDG_CACHE_HOME": folder, "JAX_PLATFORMS": "cpu"}
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        command = [sys.executable, Path(__file__).resolve(), "--alone", part]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment | settings))


def compare(parts, repeats):
    with versions() as packages:
        print(f"| Work | {LATEST} | Now | Share |\n" + "| --- " * 4 + "|")
        for part in parts:
            runs = [[in_fresh_process(part, p) for p in packages] for _ in range(repeats)]
            for name in runs[0][0]:
                before, now = (min(run[i][name] for run in runs) for i in (0, 1))
                print(f"| {name} | {before:.3g} s | {now:.3g} s | {now / before:.3f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS | CUDA_PARTS))
    parser.add_argument("--repeats", type=int, default=1, help="take the best of this many runs")
    parser.add_argument("--alone", help="time this part in this process, and print JSON")
    options = parser.parse_args()
    if options.alone:
        print(json.dumps((PARTS | CUDA_PARTS)[options.alone]()))
    else:
        compare(options.parts, options.repeats)
