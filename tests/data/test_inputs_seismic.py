"""Seismic records. The synthetic SEG files are put together byte by byte, from the standards."""

import struct
import sys

import numpy as np
import pytest
import xarray as xr

import spde2
from spde2 import cli

obspy = pytest.importorskip("obspy")

VALUES = np.random.default_rng(0).normal(size=(40, 6)).astype("f4")


def segy(path, order=">", feet=False, interval=2000, traces=None):
    """`traces` are each one's header fields, as {offset: (format, value)}."""
    binary = bytearray(400)
    struct.pack_into(f"{order}HxxHxxH", binary, 16, interval, len(VALUES), 5)
    struct.pack_into(f"{order}H", binary, 54, 2 if feet else 1)
    parts = [b" " * 3200, binary]
    for index, fields in enumerate(traces):
        header = bytearray(240)
        for offset, (kind, value) in ({114: ("H", len(VALUES))} | fields).items():
            struct.pack_into(order + kind, header, offset, value)
        parts += [header, VALUES[:, index % 6].astype(f"{order}f4").tobytes()]
    path.write_bytes(b"".join(parts))
    return path


def receivers(x=0, y=0, scalar=-100, **more):
    return [
        {70: ("h", scalar), 80: ("i", 10**6 + x * i), 84: ("i", y * i)} | more.get("also", {})
        for i in range(6)
    ]


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        ({"traces": receivers(250)}, 2.5),
        ({"traces": receivers(300, -400), "order": "<"}, 5),
        ({"traces": receivers(1, scalar=10), "feet": True}, 3.048),
        ({"traces": [{36: ("i", 10 + 4 * i)} for i in range(6)]}, 4),
        # Tenths of a second of arc along the equator.
        ({"traces": receivers(1, scalar=-10, also={88: ("h", 2)})}, 3.0922),
    ],
)
def test_segy_takes_its_spacing_from_the_headers_with_their_scalars_and_units(
    tmp_path, options, spacing
):
    cube = spde2.open_cube(segy(tmp_path / "shot", **options))
    np.testing.assert_array_equal(cube, VALUES)
    np.testing.assert_allclose(np.diff(cube.x), spacing, rtol=1e-4)
    assert (cube.x.units, cube.time.units, cube.time[1]) == ("m", "s", 0.002)


def test_segy_has_its_delay_a_long_interval_and_its_dead_and_auxiliary_traces(tmp_path):
    traces = receivers(200, also={108: ("h", -25), 214: ("h", 10)})
    traces[2][28] = "h", 2
    cube = spde2.open_cube(
        segy(tmp_path / "a.sgy", interval=40_000, traces=[*traces, {28: ("h", 4)}])
    )
    assert list(cube.time[:2]) == [-0.25, -0.21]
    assert list(cube.isnull().all("time")) == [False, False, True, False, False, False]


def test_what_the_headers_lack_is_asked_for(tmp_path):
    path = segy(tmp_path / "a.sgy", traces=[{8: ("i", 101 + i // 6)} for i in range(12)])
    with pytest.raises(spde2.Spde2Error, match=r"2 shots \(101, 102\)"):
        spde2.open_cube(path)
    with pytest.raises(spde2.Spde2Error, match="--spacing"):
        spde2.open_cube(path, "102")
    cube = spde2.open_cube(path, "102", spacing=1.5, shot_time=0.01)
    assert (cube.x[-1], cube.time[0]) == (7.5, -0.01)


def seg2(path):
    def strings(**entries):
        texts = [f"{key} {value}\0".encode() for key, value in entries.items()]
        return b"".join(struct.pack("<H", len(text) + 2) + text for text in texts).ljust(200, b"\0")

    traces = [
        struct.pack("<HHIIB19x", 0x4422, 232, 4 * len(values), len(values), 4)
        + strings(
            SAMPLE_INTERVAL=0.001, DELAY=-0.01, RECEIVER_LOCATION=50 - 10 * i, DESCALING_FACTOR=2
        )
        + values.astype("<f4").tobytes()
        for i, values in enumerate(VALUES.T)
    ]
    head = struct.pack("<HHHHBccBcc18x", 0x3A55, 1, 24, 6, 1, b"\0", b"\0", 1, b"\n", b"\0")
    pointers = struct.pack("<6I", *(256 + len(traces[0]) * np.arange(6)))
    path.write_bytes(head + pointers + strings(UNITS="FEET") + b"".join(traces))
    return path


def test_seg2_has_its_delay_its_descaling_and_its_feet(tmp_path):
    cube = spde2.open_cube(seg2(tmp_path / "7.dat"))
    np.testing.assert_array_equal(cube, 2 * VALUES)
    assert (cube.time[10], cube.x[0], cube.x[-1], cube.units) == (0, pytest.approx(15.24), 0, "mV")


def test_miniseed_joins_sensors_and_stretches_from_any_files(tmp_path):
    start = obspy.UTCDateTime("2025-03-01T12:00:00")
    for sensor in range(6):
        for first, last in ((0, 20), (25 if sensor == 4 else 20, 40)):
            stats = {"station": f"G{sensor + 8}", "delta": 0.01, "starttime": start + first / 100}
            traces = [
                obspy.Trace(VALUES[first:last, sensor].copy(), stats | {"channel": c})
                for c in ("GPZ", "GPN")
            ]
            obspy.Stream(traces).write(tmp_path / f"{sensor}_{first}.mseed", "MSEED")
    with pytest.raises(spde2.Spde2Error, match="GPN, GPZ"):
        spde2.open_cube(tmp_path, spacing=3)
    expected = VALUES.copy()
    expected[20:25, 4] = np.nan
    cube = spde2.open_cube(tmp_path, "GPZ", spacing=3)
    np.testing.assert_array_equal(cube, expected)
    assert cube.time[1] == np.datetime64("2025-03-01T12:00:00.010")
    late = spde2.open_cube(
        tmp_path, "GPZ", spacing=3, shot_time="2025-03-01 12:00:00.1", time_range=(0.12, None)
    )
    np.testing.assert_array_equal(late, expected[22:])


def test_a_record_that_is_cut_short_is_refused(tmp_path):
    obspy.Stream(
        [obspy.Trace(each.copy(), {"station": str(i)}) for i, each in enumerate(VALUES.T)]
    ).write(tmp_path / "a.mseed", "MSEED")
    for path in (
        seg2(tmp_path / "a.seg2"),
        segy(tmp_path / "a.sgy", traces=receivers(1)),
        tmp_path / "a.mseed",
    ):
        path.write_bytes(path.read_bytes()[:-20])
        with pytest.raises(spde2.Spde2Error, match="truncated"):
            spde2.open_cube(path, spacing=1)


def test_without_obspy_one_line_gives_the_install_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "obspy", None)
    assert cli.main(["analyze", str(seg2(tmp_path / "a.seg2")), "--out", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install '.[seismic]'" in line


@pytest.mark.slow
def test_the_untouched_record_has_the_dispersion_curve_of_its_netcdf(shared_file):
    cubes = [spde2.open_cube(shared_file(f"waves/wellington.{end}")) for end in ("seg2", "nc")]
    np.testing.assert_allclose(cubes[0].time, cubes[1].time, atol=1e-9)
    ours, theirs = (spde2.fit(each, "wave").dispersion(np.arange(14, 45)) for each in cubes)
    xr.testing.assert_allclose(ours, theirs, rtol=1e-3)
