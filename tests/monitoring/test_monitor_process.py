import shutil
import signal
import time

import numpy as np
import pytest
import xarray as xr

import spde2
from monitoring.live import SETTINGS, START, Process, assert_equals_batch, deliver, lines
from spde2.data import goes
from spde2.monitoring import BucketFeed

PLACE = (-118.4, 34.1)


@pytest.mark.slow
def test_kill_9_at_any_moment_loses_and_repeats_no_frame_and_no_alarm(cube, tmp_path):
    """With no --params, so the first kills also fall round the fit."""
    deliver(cube, tmp_path / "in", range(len(cube)))
    arguments = [tmp_path / "in", "--model", "first_order", *SETTINGS]
    rng = np.random.default_rng(0)
    for frames in (1, 22, 31):
        with Process(tmp_path, *arguments) as process:
            process.wait_for(frames)
            time.sleep(rng.uniform(0, 0.02))
    with Process(tmp_path, *arguments, "--once") as process:
        assert process.popen.wait() == 0, process.log
    fit = spde2.fit(cube[:START], "first_order")
    assert [alarm["frame"] for alarm in assert_equals_batch(process.out, fit, cube)] == [22, 31]


@pytest.mark.slow
def test_bad_files_and_a_night_are_logged_and_survived(fit, cube, params, tmp_path):
    folder, cube = tmp_path / "in", cube.copy(deep=True)
    cube[24:27] = np.nan
    deliver(cube, folder, [index for index in range(20) if index != 5])
    deliver(cube, tmp_path, [20])
    whole = (tmp_path / "20.nc").read_bytes()
    with Process(tmp_path, folder, *params, *SETTINGS, "--patience", "4") as process:
        process.wait_for(19)
        (folder / "20.nc").write_bytes(whole[: len(whole) // 2])
        deliver(cube, folder, [21])
        process.wait_for(words="20.nc cannot be read and may be half-written")
        (folder / "20.nc").write_bytes(whole)
        process.wait_for(21)

        shutil.copy(folder / "21.nc", folder / "again.nc")
        deliver(cube, folder, [5])
        (folder / "noise\n.nc").write_bytes(b"not NetCDF")
        cube[22:23, :8].assign_coords(time=cube.time[21:22] + 1000).to_netcdf(folder / "small.nc")
        deliver(cube, folder, range(22, 40))
        process.wait_for(39, "noise .nc is corrupt")
        process.popen.send_signal(signal.SIGTERM)
        assert process.popen.wait() == 130
    for words in ("again.nc is late or a dup", " 5.nc is late", "small.nc is corrupt or unusable"):
        assert words in process.log
    assert "no data from 2025-01-09T18:00:00Z" in process.log and "data again" in process.log
    assert "Traceback" not in process.log
    alarms = assert_equals_batch(process.out, fit, cube.drop_isel(time=5))
    printed = lines(tmp_path / "stdout.txt")
    assert [a["time"] for a in printed] == [a["time"] for a in alarms] != []


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    times = goes.frame_times("2025-01-09", "09:00", 24, 10, "America/Los_Angeles")
    folder = tmp_path_factory.mktemp("scans")
    return goes.write_demo(folder, times, *PLACE, onset=times[18], shape=(48, 48), missing=())


def windows(paths):
    frames = [goes.read_scan(path, goes.window_around(path, *PLACE, (32, 32))) for path in paths]
    return xr.concat(frames, "time", coords="different", compat="equals")


@pytest.mark.slow
def test_the_bucket_is_followed_through_an_outage_bad_scans_and_a_kill(
    gcs_emulator,
    scans,
    tmp_path,
):
    cube = windows(scans[:3] + scans[4:10] + scans[11:])
    fit = spde2.fit(cube[:START], "first_order", max_iterations=10)
    fit.save(tmp_path / "params.json")
    arguments = ["--goes", "18", "--place", *map(str, PLACE), "--window", "32", "32", *SETTINGS]
    arguments += ["--since", "2025-01-09T16:50", "--until", "2025-01-09T21:00"]
    arguments += ["--params", tmp_path / "params.json"]
    for path in scans[:3] + scans[4:6]:
        gcs_emulator.upload(path)
    gcs_emulator.faults = ["error", "cut", "garbled"]
    with Process(tmp_path, *arguments) as process:
        process.wait_for(5)
        gcs_emulator.upload(scans[3])
        gcs_emulator.upload(scans[5], scans[5].name[:-4] + "9.nc")
        process.wait_for(words="is late")
        process.wait_for(words="is a duplicate")
        gcs_emulator.stop()
        process.wait_for(words="outage, still trying")
        gcs_emulator.start()
        (tmp_path / scans[10].name).write_bytes(scans[10].read_bytes()[:3000])
        for path in [*scans[6:10], tmp_path / scans[10].name, *scans[11:]]:
            gcs_emulator.upload(path)
        process.wait_for(12)
    with Process(tmp_path, *arguments, "--once") as process:
        assert process.popen.wait() == 0, process.log
    assert f"{scans[10].name} is corrupt" in process.log and "Traceback" not in process.log
    alarm, *_ = assert_equals_batch(process.out, fit, cube)
    found = alarm["longitude"], alarm["latitude"]
    assert found == pytest.approx(goes.demo_sources(*PLACE)[1], abs=0.06)
    assert len(list((process.out / "downloads").glob("*.nc"))) <= 1


def test_a_place_outside_the_scene_stops_the_monitor(gcs_emulator, scans, fit, tmp_path):
    gcs_emulator.upload(scans[0])
    start = goes.scan_start(scans[0])
    feed = BucketFeed(18, -100, 20, since=start, until=start)
    with spde2.Monitor(fit, tmp_path) as live, pytest.raises(spde2.Spde2Error, match="outside"):
        list(live.follow(feed, once=True))
