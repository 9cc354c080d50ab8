import json
import os

import numpy as np
import pytest
import xarray as xr

import spde2
from detection.scenes import clouded
from monitoring.live import RUN_LENGTH, START, assert_equals_batch, deliver, lines
from spde2.cli import main
from spde2.monitoring import DirectoryFeed


def monitor(fit, out):
    return spde2.Monitor(fit, out, start=START, run_length=RUN_LENGTH)


def test_frames_one_by_one_give_the_batch_alarms_with_time_and_place(fit, cube, tmp_path):
    with monitor(fit, tmp_path) as live:
        raised = [alarm.frame for frame in cube for alarm in live.update(frame)]
    first, _ = assert_equals_batch(tmp_path, fit, cube)
    assert raised == [22, 31]
    assert first["time"] == "2025-01-09T17:50:00Z"
    assert (first["longitude"], first["latitude"]) == pytest.approx((-117.8, 34.6), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["uniform", "adaptive"])
def test_a_restart_after_every_frame_changes_nothing(cube, tmp_path, noise):
    gappy = cube.where(clouded(cube, 0.1).notnull() | (cube.time < cube.time[10]))[:30]
    fit = spde2.fit(cube[:START], periodic=True, noise=noise, max_iterations=5)
    for index in range(len(gappy)):
        with monitor(None if index else fit, tmp_path) as live:
            live.update(gappy[index : index + 1])
    assert assert_equals_batch(tmp_path, fit, gappy)


@pytest.mark.parametrize("kept", [0, 0.5, 1])
def test_lines_that_a_death_cut_short_are_finished_once(fit, cube, tmp_path, kept):
    with monitor(fit, tmp_path) as live:
        live.update(cube[:31])
        before = {path: path.stat().st_size for path in tmp_path.glob("*.jsonl")}
        assert live.update(cube[31:32])
    for path, size in before.items():
        os.truncate(path, size + int(kept * (path.stat().st_size - size)))
    (tmp_path / ".checkpoint.0a1b2c3d.part.npz").write_bytes(b"PK")
    with monitor(fit, tmp_path) as live:
        live.update(cube)
    assert len(assert_equals_batch(tmp_path, fit, cube)) == 2
    assert not list(tmp_path.glob("*.part.*"))


def test_a_failed_checkpoint_logs_nothing_and_the_frame_can_be_taken_again(
    fit, cube, tmp_path, monkeypatch
):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    with monitor(fit, tmp_path) as live, monkeypatch.context() as patch:
        live.update(cube[:22])
        patch.setattr(np, "savez", full)
        with pytest.raises(spde2.Spde2Error, match="No space left"):
            live.update(cube[22:])
    assert lines(tmp_path / "alarms.jsonl") == []
    with monitor(None, tmp_path) as live:
        live.update(cube[22:])
    assert len(assert_equals_batch(tmp_path, fit, cube)) == 2


def test_frames_that_cannot_be_used_leave_the_monitor_unharmed(fit, cube, tmp_path):
    next_one = cube[20:21]
    with monitor(fit, tmp_path) as live:
        live.update(cube[:20])
        for frame, words in [
            (next_one[:, :8], "grid"),
            (next_one.assign_coords(lon=cube.lon + 1), "grid"),
            (next_one.drop_vars("time"), "time"),
            (next_one * np.inf, "infinities"),
        ]:
            with pytest.raises(spde2.Spde2Error, match=words):
                live.update(frame)
        live.update(cube[20:].transpose("lon", "time", "lat"))
    assert len(assert_equals_batch(tmp_path, fit, cube)) == 2


def test_a_monitor_that_starts_at_night_learns_once_the_day_comes(fit, cube, tmp_path):
    with spde2.Monitor(fit, tmp_path, start=10) as live:
        assert live.update(cube.where(cube.time >= cube.time[9]))[0].frame == 22
    assert [line["score"] is None for line in lines(tmp_path / "frames.jsonl")].index(False) == 20


def test_a_folder_in_use_or_of_other_settings_is_refused(fit, cube, tmp_path):
    with monitor(fit, tmp_path) as live:
        live.update(cube[:3])
        with pytest.raises(spde2.Spde2Error, match="another monitor"):
            monitor(fit, tmp_path)
    with pytest.raises(spde2.Spde2Error, match="another run_length"):
        spde2.Monitor(fit, tmp_path, run_length=7)
    with pytest.raises(spde2.Spde2Error, match="another fit"):
        monitor(spde2.fit(cube[:8], "first_order", max_iterations=1), tmp_path)


def test_a_newer_damaged_or_lost_checkpoint_is_refused(fit, cube, tmp_path):
    with monitor(fit, tmp_path) as live:
        live.update(cube[:3])
    path = tmp_path / "checkpoint.npz"
    np.savez(path, header=np.array(json.dumps({"format_version": 99}).encode()))
    with pytest.raises(spde2.Spde2Error, match="upgrade spde2"):
        monitor(fit, tmp_path)
    os.truncate(path, 100)
    with pytest.raises(spde2.Spde2Error, match="damaged"):
        monitor(fit, tmp_path)
    path.unlink()
    with pytest.raises(spde2.Spde2Error, match="would repeat"):
        monitor(fit, tmp_path)


@pytest.mark.slow
def test_a_directory_is_followed_in_order_of_time_not_of_names(fit, cube, tmp_path):
    deliver(cube, tmp_path / "in", range(25))
    with monitor(fit, tmp_path / "out") as live:
        assert [a.frame for a in live.follow(DirectoryFeed(tmp_path / "in"), once=True)] == [22]
    assert_equals_batch(tmp_path / "out", fit, cube[:25])


@pytest.mark.parametrize(
    "arguments, words",
    [
        ([], "either a directory"),
        (["nowhere"], "not a directory"),
        (["in", "--once"], "only 0 of the 48"),
        (["in", "--start", "2"], "from 8 on"),
        (["in", "--since", "2025-01-09"], "for the bucket"),
        (["--goes", "18"], "--place"),
        (["--goes", "18", "--place", "34", "-118"], "longitude, then"),
    ],
)
def test_a_wrong_command_gets_one_line(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spde2.cli.monitor._log_to_terminal", lambda: None)
    (tmp_path / "in").mkdir()
    assert main(["monitor", "--out", "out", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.slow
def test_the_command_takes_winds_outlasts_them_and_writes_a_chance_map(cube, tmp_path, capsys):
    deliver(cube, tmp_path / "in", range(14))
    winds = (0 * cube[:12]).drop_attrs(deep=False).assign_attrs(units="m s-1")
    xr.Dataset({"u10": winds + 5, "v10": winds}).to_netcdf(tmp_path / "winds.nc")
    flags = ["--start", "10", "--once", "--forecast", "3", "--above", "0.5", "--members", "2"]
    words = [tmp_path / "in", "--out", tmp_path / "out", "--wind", tmp_path / "winds.nc", *flags]
    assert main(["monitor", *map(str, words)]) == 0
    assert capsys.readouterr().err.count("going on without new winds from 12.nc") == 1
    ahead = xr.load_dataset(tmp_path / "out/forecast.nc")
    assert np.array_equal(ahead.time, cube.time[14:17]) and ahead.issued == "2025-01-09T17:05:00Z"
    assert ahead.chance_above.shape == (3, 16, 16) and ahead.model == "transport"
    with np.load(tmp_path / "out/checkpoint.npz") as stored:  # 5 m/s, over cells of 9 km in 300 s
        assert stored["filter_flow.guess"][1].mean() == pytest.approx(0.16, abs=0.01)
