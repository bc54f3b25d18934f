"""The coverage of kde_interval's 95% intervals. Run: python benchmarks/coverage.py"""

import numpy as np
from models import CYLINDER, SPHERE

import jdirlin as jd

SAMPLES, ROWS, POINTS = 200, 1000, 200
NAMES = ("one mode", "the paper's", "wind", "sine ridge", "girdle")


def coverage(model, rng):
    """Without and with the correction: at all points, at the highest tenth, and the mean width."""

    def draw(count):
        return jd.Points(*model.draw(rng, count))

    at, bandwidth = draw(POINTS), jd.select_bandwidth(draw(ROWS)).bandwidth
    truth = model.pdf(*at).diagonal()
    lower = 0 if model.name in ("wind", "girdle") else None
    samples, peak = [draw(ROWS) for _ in range(SAMPLES)], truth >= np.quantile(truth, 0.9)
    for correct in (False, True):
        runs = [
            jd.kde_interval(at, s, bandwidth, correct_bias=correct, lower=lower) for s in samples
        ]
        low, high, _ = np.moveaxis(runs, 1, 0)
        covered = (low <= truth) & (truth <= high)
        yield covered.mean(), covered[:, peak].mean(), np.mean(high - low)


if __name__ == "__main__":
    print("| Space | Model | Plain | at peaks | Corrected | at peaks | Width ratio |")
    print("|---" * 7 + "|")
    for space, models in (("cylinder", CYLINDER), ("sphere x line", SPHERE)):
        for model in (model for model in models if model.name in NAMES):
            plain, corrected = coverage(model, np.random.default_rng(0))
            shares = " | ".join(f"{share:.2f}" for share in (*plain[:2], *corrected[:2]))
            print(
                f"| {space} | {model.name} | {shares} | {corrected[2] / plain[2]:.1f} |", flush=True
            )
