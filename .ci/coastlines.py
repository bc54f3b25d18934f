"""Makes jdirlin/plot/coastlines.npz: python .ci/coastlines.py package/land-50m.json

The source is in the npm package world-atlas 2.0.2, which carries Natural Earth's land at 1:50m.
"""

import json
import sys
from pathlib import Path

import numpy as np

STEP = 0.005  # Degrees; the source has about 0.004.
SEAM, FAR_SOUTH = 179.99, -84  # The outlines of land are closed along these, which are no coast.

topology = json.loads(Path(sys.argv[1]).read_text("utf-8"))
scale, origin = (np.array(topology["transform"][key]) for key in ("scale", "translate"))
lines = []
for arc in topology["arcs"]:
    points = np.cumsum(arc, axis=0) * scale + origin
    is_edge = (np.abs(points[:, 0]) > SEAM) | (points[:, 1] < FAR_SOUTH)
    is_cut = (is_edge[1:] & is_edge[:-1]) | (np.abs(np.diff(points[:, 0])) > 180)
    lines += [part for part in np.split(points, np.flatnonzero(is_cut) + 1) if len(part) > 1]

steps = np.diff(np.round(np.concatenate(lines) / STEP).astype(np.int32), axis=0, prepend=0)
target = Path(__file__).parent.parent / "jdirlin/plot/coastlines.npz"
np.savez_compressed(target, step=STEP, steps=steps.T.astype(np.int32), sizes=list(map(len, lines)))
