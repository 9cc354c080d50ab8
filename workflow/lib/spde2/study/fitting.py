"""The study's models, each fitted as well as it can be."""

from collections.abc import Mapping
from typing import Any

from spde2 import api
from spde2.data.simulate import simulate


def fit_model(case: Mapping[str, Any], model: str, seed: int) -> api.Fit:
    """Fit on the training frames, which are the same at every amplitude of the anomaly.

    The conventional model gets both of its forms, and keeps the more likely.
    """
    cube = simulate(case, seed, 0.0).observed[: case["train"]]
    shared = {
        name: value
        for name, value in case["models"].get("second_order", {}).items()
        if name in ("periodic", "noise", "spectrum", "modes")
    }
    if model == "wave":
        return api.fit(cube, model, periodic=shared.get("periodic"))
    if model == "medium":
        offered = {name: shared[name] for name in ("periodic", "spectrum") if name in shared}
        return api.fit(cube, "second_order", medium=True, **offered)
    if model == "conventional":
        fits = [api.fit(cube, model, growth=form, **shared) for form in ("random_walk", "ar1")]
        return max(fits, key=lambda fit: fit.info["loglik"])
    return api.fit(cube, "second_order", scheme="euler" if model == "euler" else "exact", **shared)
