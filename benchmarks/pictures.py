"""Draw the README's picture of the Camp Fire: python -m benchmarks.pictures"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from benchmarks.measured import DATA, ROOT

import spde2
from spde2.data import georef

BOX, WHEN = (-123.5, 37, -120.5, 40.5), "2018-11-15T20:00"


def main() -> None:
    warnings.simplefilter("ignore")  # of the stuck values, which the docs describe
    cube = spde2.open_cube(DATA / "camp_fire", box=BOX).load()
    states = spde2.fit(cube, "transport").smooth(cube)
    frame = int(np.abs(cube.time.values - np.datetime64(WHEN)).argmin())
    now, (longitude, latitude) = states.isel(time=frame), georef.lonlat(cube)
    depth = {"cmap": "YlOrBr", "vmin": 0, "vmax": 3, "extend": "max", "label": "optical depth"}
    rate = {
        "cmap": "RdBu_r",
        "vmin": -2,
        "vmax": 2,
        "extend": "both",
        "label": "optical depth per hour",
    }
    spread = {"cmap": "Purples", "vmin": 0, "vmax": 1.2, "extend": "max", "label": "optical depth"}
    panels = {
        f"GOES-16, {str(cube.time.values[frame])[:16].replace('T', ' ')} UTC": (cube[frame], depth),
        "Estimated field": (now.field, depth),
        "Its rate of change": (3600 * now.rate, rate),
        "The field's standard deviation": (now.field_sd, spread),
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 4.6), sharey=True, layout="constrained")
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        scale = {key: style[key] for key in ("cmap", "vmin", "vmax")}
        mesh = ax.pcolormesh(longitude, latitude, values, **scale)
        figure.colorbar(
            mesh, ax=ax, location="bottom", label=style["label"], extend=style["extend"]
        )
        ax.set(title=title, xlim=BOX[::2], ylim=BOX[1::2], facecolor="0.75", xlabel="longitude, °E")
        ax.set(aspect=1 / np.cos(np.radians(np.mean(BOX[1::2]))), xticks=[-123, -122, -121])
    axes[0].set_ylabel("latitude, °N")
    figure.savefig(ROOT / "docs" / "images" / "smoke.png", dpi=100)


if __name__ == "__main__":
    main()
