"""What `fit`, `load` and `Fit` promise: labels, units, files and refusals."""

import json
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import spde2
from dense import given, noise_cube
from spde2.data import netcdf


@pytest.fixture(scope="module")
def cube():
    return noise_cube((10, 6, 7)).assign_attrs(units="K")


@pytest.fixture(scope="module")
def fit(cube):
    return given(cube)


def test_a_saved_fit_loads_whole(cube, tmp_path):
    fit = spde2.fit(cube, noise="adaptive", max_iterations=3)
    fit.save(tmp_path / "params.json")
    loaded = spde2.load(tmp_path / "params.json")
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.forecast(cube, 3).identical(fit.forecast(cube, 3))
    resaved = tmp_path / "windows.json"
    resaved.write_text((tmp_path / "params.json").read_text(), encoding="utf-16")
    assert spde2.load(resaved).params == fit.params


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade spde2"),
        ({"format": "other"}, "not a saved fit"),
        ({"params": {}}, "damaged"),
        ({"model": "third_order"}, "damaged"),
    ],
)
def test_a_bad_stored_fit_is_refused(fit, tmp_path, change, message):
    (tmp_path / "params.json").write_text(json.dumps(fit.to_dict() | change))
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.load(tmp_path / "params.json")


@pytest.mark.parametrize(
    "times",
    [
        np.datetime64("2025-01-09T10:00") + np.arange(10) * np.timedelta64(5, "m"),
        np.arange(10) * np.timedelta64(300, "s"),
        xr.date_range("2000-02-30", periods=10, freq="5min", calendar="360_day", use_cftime=True),
    ],
    ids=["dates", "durations", "360 days"],
)
def test_rates_are_per_second_on_a_calendar(cube, times):
    seconds = cube.assign_coords(time=300.0 * cube.time)
    dated = cube.assign_coords(time=times).rename(time="when", y="row")
    slow = {
        "damping": 1e-3,
        "decay": 1e-6,
        "diffusion": 1e-5,
        "advection": 0,
        "forcing_variance": 1e-8,
    }
    fit = given(dated, params=slow)
    states = fit.filter(dated)
    assert states.rate.units == "K s-1" and states.rate.dims == dated.dims
    np.testing.assert_allclose(states.rate, given(seconds, params=slow).filter(seconds).rate)
    assert np.array_equal(fit.forecast(dated[:7], 3).when, dated.when[7:])


def test_scan_times_that_jitter_count_as_regular(cube, fit):
    jittered = cube.assign_coords(time=cube.time + 4e-4 * (-1) ** np.arange(10))
    assert np.array_equal(fit.filter(jittered).rate, fit.filter(cube).rate)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize("gap", [False, True])
def test_streaming_to_a_file_gives_the_same_in_bounded_memory(method, gap, tmp_path, monkeypatch):
    monkeypatch.setattr("spde2.filters.cubes._CHUNK", 8 * 48 * 48)
    monkeypatch.setattr("spde2.numerics.spill.MEMORY", 0)
    cube, peaks = noise_cube((128, 48, 48)).rename("field"), []
    cube[1:, 0, 0] = np.nan if gap else 0
    run = getattr(given(cube[:4]), method)
    expected = run(cube)
    for count in (32, 128):  # one whole run of the exact smoother, and four times as long
        netcdf.write_cube(cube[:count], tmp_path / f"{count}.nc")
        lazy = netcdf.read_cube(tmp_path / f"{count}.nc")
        tracemalloc.start()
        stored = run(lazy, out=tmp_path / f"states{count}.nc", attrs={"note": "kept"})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
    assert stored.load().equals(expected) and stored.note == "kept"


def test_simulated_data_is_labelled_and_is_the_models(fit):
    like = noise_cube((400, 6, 7))
    like[5, 0] = np.nan
    drawn = fit.simulate(like, seed=3)
    assert drawn.synthetic == drawn.observed.synthetic == "true"
    assert np.array_equal(np.isnan(drawn.observed), np.isnan(like))
    states = fit.filter(drawn.observed)
    assert float(((states.rate - drawn.rate) / states.rate_sd).std()) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda c: c[:3], {}, "needs 4"),
        (lambda c: c * np.nan, {}, "all missing"),
        (lambda c: c * 0 + 5, {}, "constant"),
        (lambda c: c.where(c.x != 2, np.inf), {}, "infinities"),
        (lambda c: c[::-1], {}, "sort the frames"),
        (lambda c: c.assign_coords(x=c.x**2), {}, "evenly spaced"),
        (lambda c: c.to_dataset(name="AOD"), {}, "choose one variable"),
        (lambda c: c[:, 0, 0], {}, "one to three"),
        (lambda c: c.astype(str), {}, "give numbers"),
        (lambda c: c.assign_coords(relative_noise=c.x), {}, "above zero"),
        (lambda c: c, {"model": "second"}, "choose from second_order"),
        (lambda c: c, {"scheme": "rk4"}, "'exact', 'euler'"),
        (lambda c: c, {"modes": -1}, "highest wavenumber"),
        (lambda c: c, {"optimizer": "sgd"}, "lbfgs"),
        (lambda c: c, {"fixed": {"gamma": 1}}, "damping"),
        (lambda c: c, {"fixed": {"damping": -1}}, "zero or more"),
        (lambda c: c, {"fixed": {"diffusion": [[1, 2], [2, 1]]}}, "semi-definite"),
        (lambda c: c, {"fixed": {"obs_variance": 0}}, "above zero"),
    ],
)
def test_bad_input_to_a_fit_is_refused_with_its_cure(cube, spoil, options, message):
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.fit(spoil(cube), **options)


@pytest.mark.slow
def test_a_cube_that_does_not_suit_the_fit_is_refused(cube, fit):
    minutes = cube.assign_coords(time=cube.time.assign_attrs(units="minutes"))
    hours = cube.assign_coords(time=cube.time.assign_attrs(units="hours"))
    huge = xr.DataArray(np.broadcast_to(0.0, (9, 6000, 6000)), dims=cube.dims)
    for call, message in (
        (lambda: fit.filter(cube.isel(y=0)), "axes of space"),
        (lambda: fit.filter(cube.assign_coords(x=cube.x * 1000)), "same units"),
        (lambda: given(minutes).filter(hours), "convert the time"),
        (lambda: fit.loglik(cube.where(cube.x != 2, -np.inf)), "infinities"),
        (lambda: fit.forecast(cube, 0), "above zero"),
        (lambda: fit.forecast(cube, 10**9), "fewer steps"),
        (lambda: fit.filter(huge), "smaller box"),
        (lambda: fit.filter(huge[:, :5000, :5000]), "out="),
    ):
        with pytest.raises(spde2.Spde2Error, match=message):
            call()


@pytest.mark.slow
def test_kernels_are_cached_by_processes_that_start_together_with_nowhere_else_to_write(tmp_path):
    # A file where a folder should be defeats even root, unlike permission bits.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "tmp").mkdir()
    (tmp_path / "job.py").write_text(
        "from spde2.support.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
        "print(twice(2), len(twice.stats.cache_hits))\n"
    )
    home = str(tmp_path / "home")
    env = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": str(tmp_path / "tmp")}
    env.pop("NUMBA_CACHE_DIR", None)

    def start():
        command = [sys.executable, str(tmp_path / "job.py")]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)

    assert [job.communicate()[0][0] for job in [start(), start()]] == ["4", "4"]
    assert start().communicate()[0] == "4 1\n"
