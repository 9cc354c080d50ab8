"""Figures of what a model failed to predict: its residuals, and the detector's score."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from spde2.plots import geography, style, views

if TYPE_CHECKING:
    from spde2.analysis.residuals import Residuals
    from spde2.detection import Detection


@style.styled()
def residual_checks(residuals: Residuals, synthetic: bool = False) -> Figure:
    """The standardised one-step errors: their distribution, and their size by frame and place."""
    figure = style.new_figure(2.3)
    shape, course, place = figure.subplots(1, 3)

    edges = residuals.edges
    shape.stairs(residuals.density, edges, fill=True, color=style.SKY, label="residuals")
    normal = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    shape.plot(edges, normal, color="black", linewidth=0.8, label="N(0, 1)")
    shape.set(xlabel="error ÷ its stated sd", ylabel="density")
    shape.legend(handlelength=1, borderaxespad=0.1, loc="upper right")

    time = residuals.by_frame[residuals.by_frame.dims[0]]
    since, label = views.time_axis(time)
    course.plot(since, residuals.by_frame, marker="." if len(since) < 50 else "")
    course.axhline(1, color="black", linewidth=0.6, linestyle=":")
    course.set(xlabel=label, ylim=(0, None))
    course.set_ylabel("root mean square, by frame")

    by_pixel = residuals.by_pixel.expand_dims([time.name])
    shown = views.plane(by_pixel, [0], 400)[0]
    if shown.ndim == 1:
        place.plot(shown[shown.dims[0]], shown)
        place.axhline(1, color="black", linewidth=0.6, linestyle=":")
        place.set(ylabel="root mean square, by pixel", ylim=(0, None))
    else:
        image = style.show_frame(place, shown.clip(min=1e-3), style.DIVERGING, LogNorm(0.25, 4))
        place.set(aspect="auto", box_aspect=views.aspect(by_pixel), title=views.caveat(by_pixel))
        place.set_ylabel(views.label(shown[shown.dims[0]], width=30))
        bar = figure.colorbar(image, label="root mean square, by pixel", extend="both")
        bar.set_ticks([0.25, 0.5, 1, 2, 4], labels=["¼", "½", "1", "2", "4"])
        bar.ax.yaxis.set_minor_locator(NullLocator())
    place.set_xlabel(views.label(shown[shown.dims[-1]], width=30))
    views.few_ticks(place)
    if ground := geography.geography(views.plane(by_pixel, [0], 400)):
        geography.draw(place, ground)
    if synthetic:
        style.mark_synthetic(figure)
    return figure


@style.styled()
def alarm_course(detection: Detection, synthetic: bool = False) -> Figure:
    """The detector's score over time, with its threshold, the watched span and the alarms."""
    figure = style.new_figure(2.0)
    axes = figure.subplots()
    score = detection.statistic
    since, label = views.time_axis(score[score.dims[0]])
    axes.axvspan(since[detection.start], since[-1], color="0.93", label="watched")
    axes.plot(since, score, label="score")
    axes.axhline(detection.threshold, color="black", linewidth=0.7, ls="--", label="threshold")
    if frames := [alarm.frame for alarm in detection.alarms]:
        axes.plot(since[frames], score[frames], "o", color=style.VERMILION, ms=4, label="alarm")
    if score.max() > 20 * detection.threshold > 0:
        axes.set_yscale("symlog", linthresh=detection.threshold)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=label, ylabel="score")
    figure.legend(loc="outside right center")
    if synthetic:
        style.mark_synthetic(figure)
    return figure
