"""The default detector on measured fires and on measured waves, with no option but `start`."""

import numpy as np
from benchmarks import measured
from benchmarks.measured import IGNITIONS, OLD_FIRES, distance
from benchmarks.tables import table

import spde2

REFERENCE = 24  # frames that are fitted, and that show the detector what is usual
AT_THE_FIRE, NEAR_A_FIRE = 4, 14  # km


def scene(name: str) -> list[str]:
    """Every alarm of one scene, each counted in one column."""
    cube = measured.cube(name)
    alarms, delays = spde2.fit(cube[:REFERENCE]).detect(cube, REFERENCE).alarms, []
    for fire in IGNITIONS[name]:
        onset = int(np.searchsorted(cube.time.values, np.datetime64(fire.time)))
        its = [
            a for a in alarms if distance(a, fire.x, fire.y) <= AT_THE_FIRE and a.frame >= onset - 1
        ]
        delays.append(f"{fire.name} {its[0].frame - onset if its else 'missed'}")
        alarms = [alarm for alarm in alarms if alarm not in its[:1]]
    fires = OLD_FIRES + [(fire.x, fire.y) for fire in IGNITIONS[name]]
    apart = [a for a in alarms if all(distance(a, *place) > NEAR_A_FIRE for place in fires)]
    rises = sum(alarm.strength > 0 for alarm in apart)
    counts = (len(alarms) - len(apart), len(apart) - rises, rises)
    return [name, str(len(cube) - REFERENCE), ", ".join(delays), *map(str, counts)]


def main() -> None:
    if not measured.is_here():
        return
    header = ["Scene", "Frames watched", "Delay in frames", "Other alarms within 14 km of a fire"]
    table([*header, "Losses elsewhere", "Rises elsewhere"], [scene(name) for name in IGNITIONS])
    # The blow fell at 30.02 m and at time 0, which is after the first 180 frames.
    record = measured.whole("hammer")[:230]
    first = spde2.fit(record[:180]).detect(record, 180).alarms[0]
    errors = [f"{1e3 * float(first.time):.1f}", f"{first.location['x'] - 30.02:.2f}"]
    table(["First alarm less the truth", "ms", "m"], [["A hammer blow on 60 geophones", *errors]])
