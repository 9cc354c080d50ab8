"""SEG-2, as engineering seismographs write it (Pullan, 1990)."""

from pathlib import Path
from typing import Any

import numpy as np

from spde2.data.inputs.piece import Piece, Request
from spde2.data.inputs.seismic import line

_METRES = {"FEET": line.FOOT, "INCHES": line.FOOT / 12, "CENTIMETERS": 0.01}


def claims(path: Path, head: bytes) -> bool:
    return head[:2] in (b"\x55\x3a", b"\x3a\x55") and 0 in head[2:4]


def read(path: Path, request: Request) -> Piece:
    traces = _traces(path)
    headers = [trace.stats.seg2 for trace in traces]
    with line.reading(path, "SEG-2"):
        delays = [float(each.get("DELAY", 0)) for each in headers]
        places = [str(each.get("RECEIVER_LOCATION", "nan")).split()[:3] for each in headers]
        metres = _METRES.get(str(headers[0].get("UNITS", "")).strip().upper(), 1.0)
        start = np.datetime64(traces[0].stats.starttime.ns + round(1e9 * min(delays)), "ns")
        record = line.from_traces(
            path,
            lambda: [trace.data * _descaling(trace) for trace in _traces(path.absolute())],
            [len(trace) for trace in traces],
            line.one_step([float(each["SAMPLE_INTERVAL"]) for each in headers], path),
            delays,
            places=metres * np.array(places, float),
            start=start if traces[0].stats.starttime.ns else None,
            units="mV" if all("DESCALING_FACTOR" in each for each in headers) else None,
        )
    return line.piece(record, request)


def _traces(path: Path) -> list[Any]:
    with line.reading(path, "SEG-2"), path.open("rb") as file:
        import obspy

        traces = list(obspy.read(file, "SEG2"))
        if len(traces[-1]) < min(map(len, traces[:-1]), default=0):
            raise EOFError("its last trace ends early")
        return traces


def _descaling(trace: Any) -> float:
    """To millivolts: the stored sum is over the whole stack."""
    header = trace.stats.seg2
    stack = max(float(header.get("STACK", 1)), 1) if "DESCALING_FACTOR" in header else 1
    return float(header.get("DESCALING_FACTOR", 1)) / stack
