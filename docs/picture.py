"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jdirlin as jd
from jdirlin import plot

wind, quakes = jd.load_wind(), jd.load_ridgecrest()
blowing = wind["speed"] > 0
direction, speed = jd.from_compass(wind["direction"][blowing]), wind["speed"][blowing]
clock = jd.from_compass(15 * (np.arange(1, 8761)[blowing] % 24))
epicentres = jd.from_latlon(lat=quakes["lat"], lon=quakes["lon"])

figure = Figure((15.4, 4.9))


def panel(left, width, title, projection=None):
    figure.text((left + width / 2) / 15.4, 0.98, title, ha="center", fontsize=12)
    return figure.add_axes((left / 15.4, 0.17, width / 15.4, 3.5 / 4.9), projection=projection)


kde = jd.KDE.fit(jd.Points(direction, speed), lower=0, series=True, adaptive=True)
plot.rose(kde, unit="m/s", ax=panel(0.4, 3.5, "Wind at Greensboro: direction and speed", "polar"))

kde = jd.KDE.fit(jd.Points((direction, clock)), series=True)
ax = panel(6.2, 3.5, "Its direction and time of day")
plot.torus(kde, dials=("compass", "hours"), probabilities=[0.4, 0.9], ax=ax)

kde = jd.KDE(jd.Points(epicentres), jd.Bandwidth(h=2.5 / 6371))
ax = plot.sphere(
    kde, probabilities=[0.9], ax=panel(11.6, 2.6, "Ridgecrest earthquakes, and their ridge")
)
ridges = kde.ridges()
lat, lon = jd.to_latlon(ridges.points.x[ridges.density > kde.levels(0.85)])
ax.plot(lon, lat, ".", color="#00b8c4", markersize=2.5)

figure.savefig(Path(__file__).with_suffix(".png"), dpi=130, bbox_inches="tight")
