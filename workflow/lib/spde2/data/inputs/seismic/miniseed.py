"""miniSEED. Its files are read together, since each may hold a sensor, a stretch of time or both.

Sensors are taken in the order of their codes. The format has no positions, and no shot.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.data.inputs.piece import Piece, Request, choose_name
from spde2.data.inputs.seismic import line


def claims(path: Path, head: bytes) -> bool:
    years = (int.from_bytes(head[20:22], order) for order in ("big", "little"))
    return bool(re.match(rb"[\d \0]{6}[DRQM][ \0]", head)) and any(1900 < y < 2200 for y in years)


def read(paths: Sequence[Path], request: Request) -> Piece:
    found = [
        (path.absolute(), trace.stats) for path in paths for trace in _traces(path, headonly=True)
    ]
    found = _component(found, request, paths[0])
    step = line.one_step([stats.delta for _, stats in found], paths[0])
    start = min(stats.starttime for _, stats in found)
    sensors = sorted(
        {_sensor(stats) for _, stats in found},
        key=lambda code: re.sub(r"\d+", lambda m: m[0].zfill(9), code),
    )
    channels = {sensor: index for index, sensor in enumerate(sensors)}

    def read(first: int, stop: int) -> Iterator[tuple[int, int, NDArray[Any]]]:
        span = {"starttime": start + (first - 1) * step, "endtime": start + stop * step}
        wanted = (
            path
            for path, stats in found
            if stats.starttime <= span["endtime"] and stats.endtime >= span["starttime"]
        )
        for path in dict.fromkeys(wanted):
            for trace in _traces(path, **span):
                if (channel := channels.get(_sensor(trace.stats))) is not None:
                    yield channel, round((trace.stats.starttime - start) / step), trace.data

    samples = round((max(stats.endtime for _, stats in found) - start) / step) + 1
    record = line.Record(
        paths[0], len(sensors), samples, step, read, start=np.datetime64(start.ns, "ns")
    )
    return line.piece(record, request)


def _traces(path: Path, **options: Any) -> list[Any]:
    with line.reading(path, "miniSEED"), path.open("rb") as file:
        import obspy

        if path.stat().st_size % 128:  # the shortest record; ObsPy passes over a part of one
            raise EOFError("its last record ends early")
        traces = obspy.read(file, "MSEED", **options)
        return [trace for trace in traces if trace.stats.sampling_rate > 0]


def _component(
    found: list[tuple[Path, Any]], request: Request, path: Path
) -> list[tuple[Path, Any]]:
    """The traces of one channel code; or all, if one station's channels are the line."""
    codes = sorted({stats.channel for _, stats in found})
    if len({(stats.station, stats.location) for _, stats in found}) == 1 and len(codes) > 3:
        return found
    code = choose_name(codes, request.variable, path, "channel")
    return [(path, stats) for path, stats in found if stats.channel == code]


def _sensor(stats: Any) -> str:
    return f"{stats.network}.{stats.station}.{stats.location}.{stats.channel}"
