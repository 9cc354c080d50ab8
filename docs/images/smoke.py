"""Draw the README's picture from NOAA's scans of the Camp Fire: python docs/images/smoke.py DIR."""

import io
import sys
from pathlib import Path

from matplotlib.colors import Normalize
from PIL import Image

import spde2
from spde2.plots import geography, style, views

hours = ("2018-11-15T18:00", "2018-11-15T21:00")
cube = spde2.open_cube(sys.argv[1], box=(-123.5, 37, -120.5, 40.5), time_range=hours).load()
states = spde2.fit(cube, "transport").filter(cube)
panels = [
    ("A scan, with gaps", cube, style.SEQUENTIAL, Normalize(0, 3)),
    ("The field, by spde2", states.field, style.SEQUENTIAL, Normalize(0, 3)),
    ("Its uncertainty", states.field_sd, style.ENERGY, Normalize(0, 1)),
    ("Its rate of change", states.rate, style.DIVERGING, Normalize(-4e-4, 4e-4)),
]

with style.styled():
    figure = style.new_figure(2.05, layout="compressed")
    for axes, (title, array, *scale) in zip(figure.subplots(1, 4), panels, strict=True):
        frame = views.plane(array, [len(cube) - 1], 400)
        style.show_frame(axes, frame[0], *scale)
        geography.draw(axes, geography.geography(frame))
        axes.set(title=title, xticks=[], yticks=[], aspect="auto", box_aspect=views.aspect(cube))
    figure.suptitle("The Camp Fire's smoke, 15 November 2018 (data: NOAA GOES-16)")
    figure.savefig(drawn := io.BytesIO(), dpi=170)
Image.open(drawn).convert("RGB").quantize(128).save(
    Path(__file__).with_suffix(".png"), optimize=True
)
