"""Filling the gaps in ten cloudy days of measured sea temperature."""

from benchmarks import measured
from benchmarks.tables import table

import spde2


def main() -> None:
    if not measured.is_here():
        return
    truth = measured.cube("sst_alboran")
    hidden, rows = measured.under_borrowed_clouds(truth), []
    for model in ("second_order", "transport"):
        seen = truth.where(~hidden)
        states = spde2.fit(seen, model).smooth(seen)
        error = (states.field - truth).values[hidden]
        held = measured.coverage(error, states.field_sd.values[hidden])
        rows.append([f"`{model}`", measured.show(measured.rms(error)), measured.show(held)])
    rows.append(
        ["The best Gaussian average", measured.show(measured.peer("sst_alboran", "gaps")), ""]
    )
    table(["Under the borrowed clouds", "RMSE, K", "90% intervals hold"], rows)
