"""Maps of the chance that a forecast passes a level."""

import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from spde2.plots import geography, style, views

_PANELS = 3


@style.styled()
def chance_maps(chance: xr.DataArray, synthetic: bool = False) -> Figure:
    """At a few leads. `chance` has time first."""
    leads = views.spread(len(chance), _PANELS)
    shown, times = views.plane(chance, leads, 400), views.time_labels(chance[chance.dims[0]])
    ground = geography.geography(shown)
    figure = style.new_figure(2.6)
    panels = figure.subplots(1, len(leads), sharey=True, squeeze=False)[0]
    for axes, frame, lead in zip(panels, shown, leads, strict=True):
        if frame.ndim == 1:
            axes.plot(frame[frame.dims[0]], frame)
            axes.set(ylim=(0, 1), xlabel=views.label(frame[frame.dims[0]], width=30))
        else:
            image = style.show_frame(axes, frame, colormaps["YlOrRd"], Normalize(0, 1))
            axes.set(aspect="auto", box_aspect=views.aspect(chance))
            axes.set(
                xlabel=views.label(frame[frame.dims[1]]), ylabel=views.label(frame[frame.dims[0]])
            )
            if ground:
                geography.draw(axes, ground)
        axes.set_title(f"+{lead + 1}: {times[lead]}")
        axes.label_outer()
    if shown.ndim == 3:
        figure.colorbar(image, ax=panels, label="chance", shrink=0.8)
    else:
        panels[0].set_ylabel("chance")
    if synthetic:
        style.mark_synthetic(figure)
    return figure
