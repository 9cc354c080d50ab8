"""SEG-Y, revisions 0 and 1. A file of several shots has a variable for each."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.data.inputs.piece import Piece, Request, choose_name
from spde2.data.inputs.seismic import line
from spde2.errors import Spde2Error

_SAMPLE_FORMATS = (1, 2, 3, 4, 5, 8)
_DEAD, _AUXILIARY = (2, 3), (*range(4, 11), *range(18, 22))  # codes of traces
_IN_FEET, _PER_DEGREE = 2, {2: 3600.0, 3: 1.0}  # a system of measurement, and units of coordinates


def claims(path: Path, head: bytes) -> bool:
    """It has no signature: the code of its samples' format serves as one."""
    return (
        any(
            int.from_bytes(head[3224:3226], order) in _SAMPLE_FORMATS for order in ("big", "little")
        )
        and 0 in head[3224:3226]
        and len(head) > 3840
    )


def read(path: Path, request: Request) -> Piece:
    with line.reading(path, "SEG-Y"), path.absolute().open("rb") as stored:
        from obspy.io.segy.segy import SEGYFile

        file = SEGYFile(stored, headonly=True)  # whose traces read their values when asked
        traces = _shot(
            [t for t in file.traces if t.header.trace_identification_code not in _AUXILIARY],
            request,
            path,
        )
        headers, whole = [trace.header for trace in traces], file.binary_file_header
        # The interval has 16 bits and no sign, though ObsPy reads the file's own with one.
        steps = [
            each.sample_interval_in_ms_for_this_trace or whole.sample_interval_in_microseconds
            for each in headers
        ]
        delays = [
            each.delay_recording_time * _scale(each.scalar_to_be_applied_to_times) / 1e3
            for each in headers
        ]
        record = line.from_traces(
            path,
            lambda: _values(traces, path),
            [trace.npts for trace in traces],
            line.one_step([step % 65536 / 1e6 for step in steps], path),
            delays,
            places=_places(headers, line.FOOT if whole.measurement_system == _IN_FEET else 1.0),
            start=_start(headers[0], min(delays)),
        )
    return line.piece(record, request)


def _shot(traces: list[Any], request: Request, path: Path) -> list[Any]:
    """A section, in which each trace is from another record, is taken whole."""
    shots = defaultdict(list)
    for trace in traces:
        shots[str(trace.header.original_field_record_number)].append(trace)
    if not shots:
        raise Spde2Error(f"{path} has no seismic trace: check that it is the right file")
    if len(shots) == len(traces):
        return traces
    return shots[choose_name(list(shots), request.variable, path, "shot")]


def _values(traces: list[Any], path: Path) -> list[Any]:
    with line.reading(path, "SEG-Y"):
        return [
            trace.data
            * (
                np.nan
                if trace.header.trace_identification_code in _DEAD
                else 2.0**-trace.header.trace_weighting_factor
            )
            for trace in traces
        ]


def _scale(scalar: int) -> float:
    """A positive scalar multiplies, and a negative one divides."""
    return -1 / scalar if scalar < 0 else scalar or 1.0


def _places(headers: list[Any], metres: float) -> FloatArray:
    """The receivers' coordinates; else their offsets from the source; else the midpoints."""

    def columns(*names: str) -> FloatArray:
        return np.array([[getattr(each, name) for name in names] for each in headers], float)

    scales = np.array([[_scale(each.scalar_to_be_applied_to_all_coordinates)] for each in headers])
    receivers = scales * columns("group_coordinate_x", "group_coordinate_y")
    if np.ptp(receivers, axis=0).any() and (
        per_degree := _PER_DEGREE.get(headers[0].coordinate_units)
    ):
        import pyproj

        lon, lat = receivers.T / per_degree
        plane = pyproj.Proj(proj="aeqd", lon_0=lon[0], lat_0=lat[0], ellps="WGS84")
        return np.transpose(plane(lon, lat))
    offsets = columns(
        "distance_from_center_of_the_source_point_to_the_center_of_the_receiver_group"
    )
    middles = scales * columns(
        *(f"{a}_coordinate_of_ensemble_position_of_this_trace" for a in "xy")
    )
    return metres * next(
        (each for each in (receivers, offsets) if np.ptp(each, axis=0).any()), middles
    )


def _start(header: Any, delay: float) -> np.datetime64 | None:
    if not (1900 < header.year_data_recorded < 2200 and header.day_of_year > 0):
        return None
    hours = 24 * (header.day_of_year - 1) + header.hour_of_day
    seconds = 3600 * hours + 60 * header.minute_of_hour + header.second_of_minute + delay
    return np.datetime64(str(header.year_data_recorded), "ns") + np.timedelta64(
        round(1e9 * seconds), "ns"
    )
