import json
import os
import resource
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spde2
from spde2 import cli, verification
from spde2.analysis import choosing
from spde2.analysis import run as analysis
from spde2.models.registry import MODELS
from spde2.support.replacing import replacing
from synthetic_plume import plume

COMMAND = [sys.executable, "-m", "spde2"]
QUICK = ("--model", "first_order", "--sources", "no")
GIVEN = ("--params", "given.json")


@pytest.fixture(scope="module")
def given():
    return spde2.fit(plume(12, (12, 14)), periodic=True, noise="uniform")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    given.save("given.json")
    plume(20, (12, 14)).to_netcdf("plume.nc")


def analyze(*arguments):
    try:
        return cli.main(["analyze", "--out", "out", *arguments])
    except SystemExit as stop:
        return stop.code


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("params.json", "states.nc", "report.html"):
        (tmp_path / "out" / name).write_text(f"the earlier {name}")
    return contents(tmp_path / "out")


def test_an_interrupt_that_a_library_turns_into_another_error_is_still_one_line():
    script = """
import signal
from spde2 import cli

def run(args):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise ImportError("initialization failed")

cli.analyze.run = run
cli.main(["analyze", "plume.nc", "--out", "out"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (130, 1)


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from spde2 import cli; cli.build_parser().format_help();"
        "print({'numpy', 'numba', 'xarray', 'snakemake', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.slow
def test_a_winner_that_saw_enough_is_used_as_it_was_scored(monkeypatch):
    monkeypatch.setattr(analysis, "ENOUGH_FRAMES", 10)
    monkeypatch.setattr(analysis, "ENOUGH_VALUES", 140)
    plume(20, (12, 14))[:, 0].drop_vars("y").to_netcdf("line.nc")
    assert analyze("line.nc", "--forecast", "2") == 0
    fit, scores = spde2.load("out/params.json"), pd.read_csv("out/scores.csv")
    assert fit.info["frames"] == 10
    again = verification.verify({fit.model: fit}, spde2.open_cube("line.nc"))
    np.testing.assert_allclose(scores[scores.model == fit.model].crps, again.crps[:3])
    assert "transport" not in set(scores.model)  # it needs two axes of space


@pytest.mark.slow
def test_the_model_with_the_best_held_out_score_gives_the_states(capsys):
    assert analyze("plume.nc") == 0
    scores = pd.read_csv("out/scores.csv")
    assert set(scores.model) == {*MODELS, "transport+sources", "persistence"}
    fit = spde2.load("out/params.json")
    means = scores.groupby("model").crps_ratio.mean()
    assert fit.model == means.idxmin().removesuffix("+sources")
    assert means[choosing.label(fit)] < means.min() / (1 - choosing.TIE)
    assert fit.info["frames"] == 20

    cube = spde2.open_cube("plume.nc")
    expected = fit.filter(cube)
    with xr.open_dataset("out/states.nc") as states:
        for name in ("field", "rate"):
            np.testing.assert_allclose(states[name], expected[name], atol=1e-6)
        assert all(states[dim].values.tolist() == cube[dim].values.tolist() for dim in cube.dims)
        assert states.attrs["synthetic"] == "true"
    said = capsys.readouterr()
    assert "Trying the transport model" in said.out
    assert said.err == ""


@pytest.mark.slow
def test_reused_parameters_give_the_same_states_and_are_not_scored_on_their_own_frames(
    tmp_path, capsys
):
    assert analyze("plume.nc", *QUICK) == 0
    first, params = xr.load_dataset("out/states.nc"), contents(tmp_path / "out")["params.json"]
    assert analyze("plume.nc", "--params", "out/params.json") == 0
    xr.testing.assert_allclose(xr.load_dataset("out/states.nc"), first)
    assert contents(tmp_path / "out")["params.json"] == params
    assert "skill was not measured" in capsys.readouterr().out
    assert not (tmp_path / "out/scores.csv").exists()


def test_reused_parameters_are_scored_on_later_frames():
    assert analyze("plume.nc", *GIVEN) == 0
    scores = pd.read_csv("out/scores.csv")
    assert (scores.lead.max(), scores.origins.max()) == (4, 5)  # from frames 11 to 15


def test_box_time_range_and_forecast_set_the_coordinates_of_the_results():
    box = ("--box", "-122.93", "35.03", "-122.55", "35.41")
    assert analyze("plume.nc", *GIVEN, *box, "--time-range", "10", "80", "--forecast", "3") == 0
    states, forecast = (xr.load_dataset(f"out/{name}.nc") for name in ("states", "forecast"))
    assert states.field.shape == (15, 10, 10)
    assert forecast.time.values.tolist() == [85, 90, 95]
    assert forecast.obs_sd.shape == (3, 10, 10)


def test_a_row_for_each_frame_gives_what_the_array_gives():
    values = plume(20, (12, 14)).values.astype(float)
    np.save("plume.npy", values)
    pd.DataFrame(values.reshape(20, -1)).to_csv("rows.csv")
    spde2.fit(values, periodic=True).save("given.json")
    assert analyze("plume.npy", *GIVEN) == 0
    expected = xr.load_dataset("out/states.nc").rate.values
    assert analyze("rows.csv", "--shape", "12", "14", *GIVEN) == 0
    np.testing.assert_allclose(xr.load_dataset("out/states.nc").rate, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("space", [1, 3])
def test_a_line_and_a_volume_are_analysed(space, tmp_path):
    layers = [plume(16, (5, 8), seed=seed) for seed in range(3)]
    cube = layers[0][:, 0].drop_vars("y") if space == 1 else xr.concat(layers, "z")
    cube = cube.transpose("time", ...)
    cube.to_netcdf("other.nc")
    spde2.fit(cube[:10], "first_order", periodic=True).save("given.json")
    assert analyze("other.nc", *GIVEN, "--forecast", "2", "--detect", "12") == 0
    assert xr.load_dataset("out/states.nc").rate.ndim == space + 1


@pytest.mark.slow
def test_detection_finds_a_new_source_with_a_fit_that_never_saw_it(tmp_path):
    plume(source_from=32)[:, 10:, :14].to_netcdf("fire.nc")
    assert analyze("fire.nc", "--model", "second_order", "--sources", "no", "--detect", "28") == 0
    assert spde2.load("out/params.json").info["time_range"] == [0, 5 * 27]
    found = json.loads((tmp_path / "out/detection.json").read_text())
    assert 32 <= found["alarm"] <= 34
    assert found["locations"][0] == pytest.approx({"y": 35.68, "x": -122.76}, abs=0.04)
    given = ["--params", "out/params.json", "--detect", "28", "--direction", "down"]
    assert analyze("fire.nc", *given) == 0
    found = json.loads((tmp_path / "out/detection.json").read_text())
    assert (found["settings"]["direction"], found["alarm"]) == ("down", None)


def test_models_are_compared_on_a_bounded_well_observed_part(monkeypatch):
    monkeypatch.setattr(choosing, "TRIAL_VALUES", 3200)
    cube = plume()
    part = choosing.trial_part(cube.where(cube.x > cube.x[11]))
    assert 2000 < part.size <= 3200
    assert part.notnull().all()


def test_nights_at_the_ends_count_towards_neither_half_of_the_trial():
    cube = plume()
    cube = cube.where((cube.time >= cube.time[22]) & (cube.time < cube.time[36]))
    assert choosing.trial_part(cube).time.values.tolist() == cube.time.values[22:36].tolist()
    assert verification.training_frames(cube) == 22 + 7


@pytest.mark.slow
def test_a_run_removes_its_own_stale_results_and_none_of_the_users(tmp_path):
    assert analyze("plume.nc", *GIVEN, "--forecast", "1") == 0
    (tmp_path / "out/detection.json").write_text("mine")
    assert analyze("plume.nc", *GIVEN) == 0
    assert not (tmp_path / "out/forecast.nc").exists()
    assert (tmp_path / "out/detection.json").read_text() == "mine"


def spoil(name, folder):
    cube = plume(20, (12, 14))
    whole = (folder / "plume.nc").read_bytes()
    made = {
        "truncated.nc": whole[: len(whole) // 2],
        "text.nc": b"not NetCDF",
        "two.nc": xr.Dataset({"a": cube, "b": cube}),
        "none.nc": xr.Dataset({"a": cube[:, 0, 0]}),
        "irregular.nc": cube.assign_coords(x=np.arange(14.0) ** 2),
        "twice.nc": cube.assign_coords(time=np.arange(20) // 2),
        "short.nc": cube[:5],
        "dusk.nc": cube.where(cube.time < 30),
        "missing.nc": cube * np.nan,
        "constant.nc": cube * 0 + 1,
        "infinite.nc": cube.where(cube.time != 50, np.inf),
    }.get(name)
    if isinstance(made, bytes):
        (folder / name).write_bytes(made)
    elif made is not None:
        made.to_netcdf(folder / name)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.nc", "absent.nc"),
        ("truncated.nc", "truncated"),
        ("text.nc", "text.nc"),
        ("two.nc", "--var"),
        ("none.nc", "no grid"),
        ("irregular.nc", "even"),
        ("twice.nc", "time"),
        ("short.nc", "only 5 frames"),
        ("dusk.nc", "only 6 frames"),
        ("missing.nc", "missing"),
        ("constant.nc", "constant"),
        ("infinite.nc", "infinit"),
        ("plume.nc --var nothing", "nothing"),
        ("plume.nc --box 0 0 1 1", "box"),
        ("plume.nc --time-range 900 950", "time"),
        ("plume.nc --params plume.nc", "plume.nc"),
        ("plume.nc --params absent.json", "absent.json"),
        ("plume.nc --params p.json --model transport", "not allowed with"),
        ("plume.nc --model third_order", "no model 'third_order'"),
        ("plume.nc --forecast 0", "whole number"),
        ("plume.nc --forecast 99999999", "limit"),
        ("plume.nc --detect 20", "choose from 8 to 19"),
        ("plume.nc --detect 9 --false-alarm 5", "probability"),
        ("plume.nc --false-alarm 1%", "needs --detect"),
        ("plume.nc --members 3", "--members needs --forecast"),
        ("plume.nc --params given.json --sources no", "one of it and --sources"),
        ("plume.nc --place Chico -121.8 39.7", "lies outside the window"),
        ("plume.nc --place Chico -122.8", "give its longitude and latitude"),
        ("plume.nc --place San Luis -122.8 35.2", "quote a name"),
        ("plume.nc --place A -122.8 35.2 --place A -122.7 35.2", "two places are named A"),
        ("plume.nc --direction up", "--direction needs --detect"),
        ("plume.nc --out plume.nc", "another --out"),
        ("plume.nc --out caf\udce9", "plainer name"),
        ("plume.nc --modle transport", "--modle"),
    ],
)
def test_bad_input_gets_one_line_and_costs_nothing(arguments, cause, earlier, tmp_path, capsys):
    spoil(arguments, tmp_path)
    assert analyze(*arguments.split()) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(tmp_path / "out") == earlier


def test_an_input_is_never_overwritten(tmp_path, capsys):
    os.rename("plume.nc", "states.nc")
    assert analyze("states.nc", "--out", ".") == 1
    assert "is an input" in capsys.readouterr().err


def test_two_runs_cannot_write_to_one_folder(tmp_path, capsys):
    with replacing(tmp_path / "out", ["params.json"]) as staging:
        (staging / "params.json").write_text("first")
        assert analyze("plume.nc") == 1
    assert "another analysis" in capsys.readouterr().err
    assert (tmp_path / "out/params.json").read_text() == "first"


def test_results_that_cannot_fit_on_the_disk_are_refused_before_the_fit(monkeypatch, capsys):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    assert analyze("plume.nc") == 1
    said = capsys.readouterr()
    assert "free some space" in said.err
    assert "Trying" not in said.out
    assert not os.path.exists("out")


@pytest.mark.parametrize("name", ["params.json", "states.nc"])
def test_a_full_disk_leaves_the_earlier_results_whole(name, earlier, tmp_path, capsys):
    assert analyze("plume.nc", *GIVEN, "--out", "roomy") == 0  # compiled kernels are files too
    room = (tmp_path / "roomy" / name).stat().st_size // 2
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        status = analyze("plume.nc", *GIVEN)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 1
    assert f"cannot write out/{name}" in line
    assert contents(tmp_path / "out") == earlier


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupt_leaves_the_earlier_results_whole(number, earlier, tmp_path):
    with subprocess.Popen(
        [*COMMAND, "analyze", "plume.nc", "--out", "out", *GIVEN],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any(line.startswith("Drawing the report") for line in process.stdout)
        process.send_signal(number)
        error = process.stderr.read()
    if number == signal.SIGKILL:
        assert earlier.items() <= contents(tmp_path / "out").items()
        assert analyze("plume.nc", *GIVEN) == 0
        assert not any(path.is_dir() for path in (tmp_path / "out").iterdir())
    else:
        assert (process.returncode, error.count("\n")) == (130, 1)
        assert contents(tmp_path / "out") == earlier


@pytest.mark.slow
def test_an_ensemble_and_the_chance_of_a_level_are_written_within_the_bounds(tmp_path):
    asked = ["--model", "transport", "--bounds", "0.25", "none", "--forecast", "3"]
    assert analyze("plume.nc", *asked, "--members", "4", "--above", "0.4") == 0
    paths = xr.load_dataset(tmp_path / "out/ensemble.nc").field
    forecast = xr.load_dataset(tmp_path / "out/forecast.nc")
    assert dict(paths.sizes) == {"time": 3, "member": 4, "y": 12, "x": 14}
    assert paths.min() == 0.25 and paths.synthetic == "true"
    assert forecast.chance_above.where(forecast.field > 0.5).min() > 0.9
    assert forecast.chance_above.where(forecast.field < 0.3).max() < 0.1
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "held to at least 0.25" in page and "Chance above 0.4" in page


def test_a_bad_frame_is_named_once_and_a_dusk_gets_no_headline(tmp_path, capsys):
    cube = plume(20, (12, 14))
    cube[9] = 0
    cube[-1, 2:], cube[-1, :2] = np.nan, cube[-1, :2] + 0.3
    cube.to_netcdf("faulty.nc")
    assert analyze("faulty.nc", *GIVEN, "--forecast", "2") == 0
    said = capsys.readouterr().out
    assert said.count("frame 9 (time 45.0) is 0 everywhere") == 1 and "barely seen" in said
    assert "At 90 minutes it is above" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_noise_gets_a_warning_and_no_flow(tmp_path, capsys):
    cube = plume(20)
    cube.copy(data=np.random.default_rng(0).normal(size=cube.shape)).to_netcdf("noise.nc")
    assert analyze("noise.nc", "--model", "transport") == 0
    assert "do not determine the flow" in capsys.readouterr().out
    assert "The flow is about" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_day_that_ends_at_dusk_is_reported_from_before_the_sun_is_low(tmp_path):
    times = pd.date_range("2018-11-15 21:50", periods=20, freq="10min")  # the sun sets at 01:00
    cube = plume(20, (12, 14)).assign_coords(time=times)
    cube.where(cube.time < times[17]).to_netcdf("day.nc")
    assert analyze("day.nc", "--model", "transport") == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "At 22:50 it is above" in page or "At 23:00 it is above" in page
