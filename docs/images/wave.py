"""Draw the README's picture from a finished run: python docs/images/wave.py [RESULTS]."""

import io
import json
import sys
from pathlib import Path

from PIL import Image

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.paper.marks import mark

STEPS_AFTER_ALARM = 110

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results") / "wave"
cube, states = read_cube(folder / "cube.nc"), open_states(folder / "second_order" / "states.nc")
found = json.loads((folder / "detection.json").read_text(encoding="utf-8"))["methods"]["matched"]
quiet, loud = found["start"] + 50, found["alarm"] + STEPS_AFTER_ALARM
differenced = (cube[quiet] - cube[quiet - 1]) / float(cube.time[1] - cube.time[0])
rate_scale = style.colour_scale(states.rate[quiet], signed=True, clip=0.1)
panels = [
    ("A noisy frame", cube[quiet], style.colour_scale(cube[quiet], signed=True, clip=0.1)),
    ("Its rate, by differencing", differenced, rate_scale),
    ("Its rate, by spde2", states.rate[quiet], rate_scale),
    ("Later: two new sources found", cube[loud], style.colour_scale(cube[loud], signed=True)),
]

with style.styled():
    figure = style.new_figure(2.15, layout="compressed")
    for axes, (title, frame, scale) in zip(figure.subplots(1, 4), panels, strict=True):
        style.show_frame(axes, frame.load(), *scale)
        axes.set(title=title, xticks=[], yticks=[])
    mark(axes, found["locations"], "o", markersize=13)
    style.mark_synthetic(figure, "A damped wave")
    figure.savefig(drawn := io.BytesIO(), dpi=170)
Image.open(drawn).convert("RGB").quantize(128).save(
    Path(__file__).with_suffix(".png"), optimize=True
)
