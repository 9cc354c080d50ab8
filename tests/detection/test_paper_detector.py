import numpy as np
import pytest
from scipy.signal import lfilter

from detection.scenes import pixels_off, scene
from spde2.detection.paper import EwmaChart


def test_the_chart_is_the_papers_formula_on_the_filters_innovations(fit):
    cube = scene(sources=[((7, 15), 40, 0.8)])
    found = fit.detect(cube, 30, method="paper", ewma=0.2, factor=1.3, burn_in=8, snapshots=[45])
    squares = fit.filter(cube).innovation.values[1:] ** 2
    energy = lfilter([0.2], [1, -0.8], squares, axis=0)
    maxima = np.append(0, energy.max(axis=(1, 2)))
    np.testing.assert_allclose(found.statistic, maxima, rtol=1e-9)
    np.testing.assert_allclose(found.maps.ewma[0], energy[44], rtol=1e-9)
    assert found.threshold == pytest.approx(1.3 * maxima[8:30].max())
    assert found.alarm == 30 + np.argmax(maxima[30:] > found.threshold)


def test_the_peaks_of_the_contrast_are_the_sources(fit):
    found = fit.detect(scene(sources=[((7, 15), 40, 1.0), ((18, 4), 40, 0.8)]), 30, method="paper")
    assert [pixels_off(s, at) for s, at in zip(found.sources, [(7, 15), (18, 4)], strict=True)] == [
        0,
        0,
    ]


def test_delay_and_false_alarms_are_counted_from_the_true_change(fit):
    found = fit.detect(scene(sources=[((7, 15), 40, 2.0)]), 30, method="paper", factor=2)
    assert found.score(38, [{"y": 7, "x": 12}]) == {
        "delay": 2,
        "false_alarms": 0,
        "location_errors": [3.0],
    }
    assert found.score(43)["false_alarms"] == 3


def test_an_unseen_pixel_keeps_its_energy():
    chart = EwmaChart((2,), ewma=0.5)
    chart.update(np.array([2.0, 2j]))
    assert chart.update(np.array([np.nan, 0.0])) == 2
    assert chart.energy.tolist() == [2, 1]
