"""How close each selector comes to the best bandwidth: python benchmarks/accuracy.py

Prints, for each model, a selector's mean ISE over that of the MISE-optimal bandwidth on the same
samples. Both errors come from quadrature in NumPy.
"""

import argparse
import collections
import functools

import numpy as np
from models import CYLINDER, SPHERE, on_circle
from scipy import optimize, special

import jdirlin as jd

METHODS = ["auto", "bootstrap", "emi", "ami", "rot", "lcv", "lscv"]
UNCONVERGED = collections.Counter()


class Truth:
    """A model on a grid that resolves any sensible estimate of it."""

    def __init__(self, model, q):
        self.q, self.z = q, np.linspace(*model.span, 400)
        if q == 1:
            self.x, self.areas = on_circle(np.arange(256) * np.pi / 128), np.full(256, np.pi / 128)
        else:
            height, weights = np.polynomial.legendre.leggauss(36)
            ring = np.kron(np.sqrt(1 - height**2)[:, None], on_circle(np.arange(72) * np.pi / 36))
            self.x, self.areas = (
                np.c_[ring, np.repeat(height, 72)],
                np.repeat(weights, 72) * np.pi / 36,
            )
        self.dz, self.density = self.z[1] - self.z[0], model.pdf(self.x, self.z)

    def peak(self, k):
        nu = (self.q - 1) / 2
        return k**nu / (2 * np.pi) ** (nu + 1) / special.ive(nu, k)

    def smooth(self, h, g, x, z):
        """The kernels of x and of z on the grid."""
        angular = self.peak(h**-2) * np.exp(np.maximum((self.x @ x.T - 1) / h**2, -50))
        return angular, np.exp(-np.minimum(((z[:, None] - self.z) / g) ** 2, 100) / 2) / (
            g * np.sqrt(2 * np.pi)
        )

    def integral(self, values):
        return self.areas @ values.sum(axis=1) * self.dz

    def ise(self, bandwidth, x, z):
        angular, linear = self.smooth(*map(float, bandwidth), x, z)
        return self.integral((angular @ linear / len(z) - self.density) ** 2)

    def best_bandwidth(self, n):
        left, sizes, right = np.linalg.svd(self.density, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        left, right = (left * sizes)[:, kept] * self.areas[:, None], right[kept] * self.dz

        def log_mise(logs):
            h, g = np.exp(logs)
            angular, linear = self.smooth(h, g, self.x, self.z)
            mean = (angular @ left) @ (right @ linear)
            roughness = self.peak(h**-2) ** 2 / self.peak(2 * h**-2) / (2 * np.sqrt(np.pi) * g)
            return np.log(self.integral((mean - self.density) ** 2 - mean**2 / n) + roughness / n)

        return np.exp(
            optimize.minimize(
                log_mise, np.log([0.25, 0.4]), method="SLSQP", bounds=[(-3.5, 3)] * 2
            ).x
        )


def marginal_rules(x, z):
    """Each part's own rule of thumb, as sconce-scms has it."""
    return jd.select_bandwidth(jd.Points(x=x), "rot").bandwidth.h, 1.06 * z.std() * len(z) ** -0.2


def select(method, x, z):
    choice = jd.select_bandwidth(jd.Points(x, z), method)
    UNCONVERGED[method] += not choice.converged
    return choice.bandwidth


def selectors(methods):
    return [functools.partial(select, method) for method in methods]


def ratios(truth, n, samples, rules):
    best = truth.best_bandwidth(n)
    errors = [
        [truth.ise(b, x, z) for b in (best, *(rule(x, z) for rule in rules))] for x, z in samples
    ]
    means = np.mean(errors, axis=0)
    return means[1:] / means[0]


def row(name, values):
    print(
        "|",
        name,
        "|",
        " | ".join(f"{v:.2f}" if isinstance(v, float) else v for v in values),
        "|",
        flush=True,
    )


def compare(models, q, n, repeats):
    print(f"\nq = {q}, n = {n}, {repeats} samples a model (* is no vMF x normal mixture)\n")
    row("model", [*METHODS, "marginal"])
    row("---", ["---"] * (len(METHODS) + 1))
    table = []
    for i, model in enumerate(models):
        rng = np.random.default_rng([2013, q, n, i])
        samples = [model.draw(rng, n) for _ in range(repeats)]
        table.append(ratios(Truth(model, q), n, samples, [*selectors(METHODS), marginal_rules]))
        row(model.name + " *" * (not model.is_mixture), table[-1])
    row("mean", np.mean(table, axis=0))
    row("worst", np.max(table, axis=0))
    print("\nNot converged so far:", dict(+UNCONVERGED))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cylinder", "sphere"])
    parts = parser.parse_args().parts
    if "cylinder" in parts:
        compare(CYLINDER, 1, 100, 100)
        compare(CYLINDER, 1, 1000, 25)
    if "sphere" in parts:
        compare(SPHERE, 2, 100, 50)
        compare(SPHERE, 2, 1000, 15)
