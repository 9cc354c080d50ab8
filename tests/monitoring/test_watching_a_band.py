"""`spde2 monitor` and a case's detector on synthetic scans of the heat band."""

import json

import pytest

import spde2
from abi_products import DUSK, PLACE, write_bands
from spde2 import cli
from spde2.monitoring.first_fit import first_fit
from spde2.paper.watching import watch

START, ONSET, FRAMES = 24, 27, 30
BUCKET = ["--goes", "18", "--place", *map(str, PLACE), "--window", "20", "20"]
BUCKET += [
    "--product",
    "ABI-L2-CMIPC",
    "--since",
    "2025-01-10T01:00",
    "--until",
    "2025-01-10T04:00",
]


@pytest.fixture(scope="module")
def fire(tmp_path_factory):
    return write_bands(tmp_path_factory.mktemp("fire"), FRAMES, change=5, onset=ONSET)


def monitor(out, *arguments):
    """The alarms of one run."""
    common = ["--out", str(out), "--start", str(START), "--model", "first_order", "--once"]
    assert cli.main(["monitor", *map(str, arguments), *common]) == 0
    assert len((out / "frames.jsonl").read_text().splitlines()) == FRAMES
    return [json.loads(line) for line in (out / "alarms.jsonl").read_text().splitlines()]


@pytest.mark.slow
def test_a_fire_is_found_in_its_band_of_the_bucket(gcs_emulator, fire, tmp_path):
    for path in [*fire[7], *fire[14]]:
        gcs_emulator.upload(path)
    alarm = monitor(tmp_path, *BUCKET, "--band", 7)[0]
    assert alarm["frame"] == ONSET
    assert (alarm["longitude"], alarm["latitude"]) == pytest.approx(PLACE, abs=0.03)


@pytest.mark.slow
def test_the_other_band_of_a_directory_stays_quiet(fire, tmp_path):
    assert monitor(tmp_path, fire[7][0].parent, "--band", 14) == []


def test_the_command_refuses_several_bands_with_the_list(fire, tmp_path, capsys):
    assert cli.main(["monitor", str(fire[7][0].parent), "--out", str(tmp_path), "--once"]) != 0
    assert "several bands (7, 14): choose one with --band" in capsys.readouterr().err


def test_the_last_scan_of_the_first_fit_is_not_called_late(gcs_emulator, fire, caplog):
    for path in fire[7][:10]:
        gcs_emulator.upload(path)
    choice = {"product": "ABI-L2-CMIPC", "band": 7, "until": DUSK.replace(hour=2)}
    feed = spde2.BucketFeed(18, *PLACE, shape=(8, 8), since=DUSK, **choice)
    _, arrived = first_fit(feed, 8, "first_order", once=True)
    last = arrived[-1][1].time.values[0].astype("datetime64[ms]").astype(float) / 1000
    assert [name for name, _ in feed.poll(last)] == [path.name for path in fire[7][8:10]]
    assert "left out" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "frames"), [("up", [ONSET]), ("down", [])])
def test_the_commands_direction_reaches_the_detector(fire, tmp_path, direction, frames):
    alarms = monitor(tmp_path, fire[7][0].parent, "--band", 7, "--direction", direction)
    assert [alarm["frame"] for alarm in alarms] == frames


@pytest.mark.slow
def test_a_cases_direction_reaches_the_detector(fire):
    cube = spde2.open_cube(fire[7])
    fit = spde2.fit(cube[:START], "first_order")
    for direction, frames in (("up", [ONSET]), ("down", [])):
        settings = {"methods": ["matched", "paper"], "direction": direction}
        found = watch(fit, cube, START, settings, [])["matched"]
        assert [alarm.frame for alarm in found.alarms] == frames


def test_a_band_that_never_comes_is_not_blamed_on_the_fit(fire):
    with pytest.raises(spde2.Spde2Error, match=r"only 0 of the 8.*the band"):
        first_fit(spde2.DirectoryFeed(fire[7][0].parent, band=2), 8, "first_order", once=True)
