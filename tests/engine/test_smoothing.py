"""`smooth` and `forecast` under edges, gaps and stated noise, against dense conditionals."""

import numpy as np
import pytest

import spde2
from dense import Dense, given, noise_cube
from plumes import clouds
from spde2.errors import SolverWarning
from spde2.filters import cubes
from spde2.filters.posterior import conditional, record, tail
from spde2.support import progress
from wave_records import rms, swell
from windows import Exact, Waves

WAVES, SHAPE = Waves(), (14, 14, 14)
VARIABLES = ("field", "rate")


@pytest.fixture
def iterating(monkeypatch):
    """Small cubes go to the solver of large ones, and pool as many values as the least of those."""
    monkeypatch.setattr(conditional, "_DRAWS", (2, 8 * conditional.DIRECT_LIMIT // 378))
    monkeypatch.setattr(conditional, "DIRECT_LIMIT", 0)


@pytest.fixture(scope="module", params=["clear", "moving clouds", "standing clouds"])
def window(request):
    truth = WAVES.movie(SHAPE)
    life = {"moving clouds": 2, "standing clouds": 100}.get(request.param)
    cube = truth.observed.where(~clouds(SHAPE, life=life)) if life else truth.observed
    return truth, cube, WAVES.given(cube), Exact(WAVES, cube).states


@pytest.mark.slow
def test_on_a_window_the_smoother_is_the_exact_one(window):
    truth, cube, fit, exact = window
    states = fit.smooth(cube)
    assert states.attrs["method"] == "exact"
    for name in VARIABLES:
        # A departure of 0.3 of the exact error would add 5% to it.
        assert rms(states[name] - exact[name]) < 0.3 * rms(exact[name] - truth[name])
        # A spread that is off by a tenth makes a 90% interval hold 86% or 93%.
        assert rms(np.log(states[f"{name}_sd"] / exact[f"{name}_sd"])) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("cover", [0, 0.3])
def test_on_a_window_the_filter_is_near_the_exact_one(cover):
    """At the last frame the exact smoother is the exact filter."""
    truth = WAVES.movie((20, 40, 40))
    cube = truth.observed.where(~clouds(truth.field.shape, cover)) if cover else truth.observed
    fit = WAVES.given(cube)
    ours, exact = ((run(cube) - truth).isel(time=-1) for run in (fit.filter, fit.smooth))
    spreads = fit.filter(cube).isel(time=-1)
    for name in VARIABLES:  # within the bounds that the filter was designed to
        assert rms(ours[name]) < 1.25 * rms(exact[name])
        assert (abs(ours[name]) < 1.645 * spreads[f"{name}_sd"]).mean() > 0.8


def test_forecasts_and_members_start_from_the_exact_last_state():
    cube = WAVES.movie(SHAPE).observed.where(~clouds(SHAPE, life=2))
    exact, past = Exact(WAVES, cube.where(cube.time < 11)).states, cube[:11]
    fit = WAVES.given(past)
    forecast, spread = fit.forecast(past, 3), exact["field_sd"][11:]
    assert forecast.attrs["method"] == "exact"
    assert rms((forecast.field - exact["field"][11:]) / spread) < 0.3  # as above
    members = fit.sample(past, 3, members=100)
    assert rms((members.mean("member") - forecast.field) / forecast.field_sd) < 2 / np.sqrt(100)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        ("second_order", {}, {}),
        ("second_order", {}, {"scheme": "euler", "modes": 2}),
        ("second_order", {}, {"sources": True}),
        ("second_order", {"coloured_variance": 0.5, "coloured_shape": 2}, {"noise": "coloured"}),
        ("first_order", {}, {}),
        ("first_order", {}, {"sources": True}),
        ("conventional", {}, {}),
    ],
)
def test_with_gaps_every_model_matches_dense(model, params, options, solver, request):
    cube = noise_cube((11, 6, 7), spacing=(0.8, -1.3), step=0.4).where(~clouds((11, 6, 7), 0.3, 1))
    cube[[2, 5, 6]], present = np.nan, [0, 1, 2, 3, 4, 7, 8, 9, 10]
    relative = None if "noise" in options else 1 + np.indices((6, 7))[0] % 3
    if relative is not None:
        cube = cube.assign_coords(relative_noise=(("y", "x"), relative))
    fit = given(cube, model, params, **options)
    if solver == "iterative":
        request.getfixturevalue("iterating")
    states, dense = fit.smooth(cube[present]), Dense(fit, cube).run(cube, relative).smoothed
    for name in [name for name in dense if not name.endswith("_sd")]:
        ours, spread = states[f"{name}_sd"], dense[f"{name}_sd"][present]
        # The solver stops within a tenth of the spread, and estimates its variances from draws.
        bounds = (1e-7, 1e-7) if solver == "direct" else (0.1, 0.15)
        assert rms((states[name] - dense[name][present]) / spread) < bounds[0], name
        assert rms(np.log(ours / spread)) < bounds[1], name


def test_a_complex_field_with_gaps_is_two_real_ones(iterating):
    seen = ~clouds((9, 4, 6), 0.3, 1)
    real, imaginary = (noise_cube(seen.shape, seed).where(seen) for seed in (1, 2))
    half = given(real)
    stored = half.to_dict()
    stored["grid"] |= {"real": False, "field_scale": half.fitted.scales.field * np.sqrt(2)}
    stored["params"] |= {"mean": [3.0, 3.0], "forcing_variance": 2.6, "obs_variance": 0.4}
    whole = spde2.Fit.from_dict(stored).smooth(real + 1j * imaginary)
    parts = [Dense(half, each).run(each).smoothed for each in (real, imaginary)]
    spread = np.sqrt(2) * parts[0]["rate_sd"]
    assert rms(abs(whole.rate - parts[0]["rate"] - 1j * parts[1]["rate"]) / spread) < 0.1
    assert rms(np.log(whole.rate_sd / spread)) < 0.15  # as above


def test_the_wave_model_removes_noise_at_the_ends_of_a_line_and_in_a_gap():
    truth = swell((200, 32), noise=0.1)
    cube = truth.observed.where(abs(truth.x - 31) > 2)
    fit = spde2.fit(cube, "wave", noise="uniform")
    exact, streamed = (fit.smooth(cube, method=method) for method in ("exact", "streaming"))
    for channels in ([0, -1], [15, 16]):
        errors = [rms((each.field - truth.field)[:, channels]) for each in (exact, streamed)]
        assert errors[0] < min(errors[1], 0.1)  # the noise


def test_the_method_is_chosen_by_size_or_by_the_user(monkeypatch):
    cube = noise_cube((8, 6, 6))
    fit, window = given(cube), given(cube, periodic=False)
    assert window.smooth(cube).attrs["method"] == "exact"
    assert window.smooth(cube, method="streaming").attrs["method"] == "streaming"
    monkeypatch.setattr(tail, "EXACT_LIMIT", cube.size - 1)
    assert window.smooth(cube).attrs["method"] == "streaming"
    assert window.smooth(cube, method="exact").attrs["method"] == "exact"
    assert fit.smooth(cube).attrs["method"] == "exact"  # since its modes are independent
    with pytest.raises(spde2.Spde2Error, match="choose from 'auto', 'exact', 'streaming'"):
        fit.smooth(cube, method="best")
    with pytest.raises(spde2.Spde2Error, match="transport has no exact smoother"):
        spde2.fit(cube, "transport").smooth(cube, method="exact")
    monkeypatch.setattr(record, "MOST_RUN_CELLS", cube.size)
    monkeypatch.setattr(tail, "EXACT_LIMIT", cube.size)
    assert window.smooth(cube).attrs["method"] == "streaming"
    with pytest.raises(spde2.Spde2Error, match="take a smaller box"):
        window.smooth(cube, method="exact")


@pytest.mark.slow
def test_a_long_record_is_solved_in_overlapping_runs_to_a_file(monkeypatch, tmp_path):
    truth = WAVES.movie((70, 12, 12))
    cube = truth.observed.where(~clouds(truth.field.shape, life=2))
    fit, reached = WAVES.given(cube), []
    whole = fit.smooth(cube)
    monkeypatch.setattr(cubes, "_CHUNK", 9 * 144)
    monkeypatch.setattr(progress, "reached", lambda done, count: reached.append(done))
    with fit.smooth(cube, out=tmp_path / "states.nc") as parts:
        assert parts.attrs["method"] == "exact" and not parts.rate.equals(whole.rate)
        for name in VARIABLES:
            assert rms(parts[name] - truth[name]) < 1.02 * rms(whole[name] - truth[name])
    assert len(set(reached)) > 20 and max(reached) >= 69


def test_a_solve_that_is_cut_short_says_so(iterating, monkeypatch):
    cube = WAVES.movie((8, 10, 10)).observed
    monkeypatch.setattr(conditional, "_FOR_THE_MEAN", (1e-9, 2))
    with pytest.warns(SolverWarning, match="limit of steps") as caught:
        WAVES.given(cube).smooth(cube)
    assert caught[0].filename == __file__
