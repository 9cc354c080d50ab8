"""How far an analysis can be trusted, and what it rests on: a statement for each check."""

import pandas as pd

from spde2.analysis.choosing import label
from spde2.analysis.course import HALF_SEEN
from spde2.analysis.rates import CLEAR, holds_for
from spde2.analysis.residuals import OUTLIER, Residuals
from spde2.data import masks
from spde2.plots import views
from spde2.report.cautions import TIE
from spde2.report.scene import Scene, Statement
from spde2.support.words import amount, cell, listed, percent, short, with_error

_SLIGHT = 0.001  # a share that is not worth a sentence
_BOUNDS = {
    "given": "as asked",
    "valid_range": "the file's valid range",
    "floor": "the data sit on that floor",
}


def forecast_skill(scene: Scene) -> Statement | None:
    if (scores := scene.scores) is None:
        return None
    worst = scores[["rmse_ratio", "mae_ratio"]].max(axis=1).to_numpy()
    better = bool(worst.max() < 1 - TIE and (scores.crps_ratio < 1 + TIE).all())
    errors = "; ".join(
        f"{scene.duration(row.lead)} ahead, the RMSE was {against(row.rmse_ratio)} and the mean "
        f"absolute error {against(row.mae_ratio)}"
        for row in scores.iloc[sorted({0, int(worst.argmax()), len(scores) - 1})].itertuples()
    )
    return Statement(
        f"Forecasts {'beat' if better else 'do not always beat'} “nothing changes”.",
        f"On frames that the fit had not seen: {errors}. Their {scores.level.iloc[0]:.0%} "
        f"intervals held {scores.coverage.mean():.0%} of the values then observed.",
    )


def rate_skill(scene: Scene) -> Statement | None:
    if (scores := scene.result.rate_scores) is None:
        return None
    first, lead = scores.iloc[0], holds_for(scores)
    rest = (
        f"On held-out frames, carrying the field on at its rate for {scene.duration(first.lead)} "
        f"made the RMSE {against(first.rmse_ratio)}"
    )
    if not lead:
        chance = ", a gain that chance could give" if first.rmse_ratio < 1 - TIE else ""
        return Statement("The rate is not shown to foretell change.", f"{rest}{chance}.")
    if first.right_sign > 0:
        rest += f", and rates over {CLEAR:g} standard deviations had the right sign "
        rest += f"{first.right_sign:.0%} of the time"
    if lead == scores.lead.max():
        return Statement(
            f"The rate holds for {scene.duration(lead)}, the longest time tried.", f"{rest}."
        )
    longer = scene.duration(scores.lead[scores.lead > lead].min())
    rest += f". Over {longer} it no longer clearly helps."
    return Statement(f"The rate holds for about {scene.duration(lead)}.", rest)


def residual_checks(scene: Scene) -> Statement | None:
    if scene.result.residuals is None:
        return None
    table = residual_table(scene.result.residuals)
    failed, count = table[table.verdict == "differs"], int((table.verdict != "not measured").sum())
    if not len(failed):
        return Statement(f"All {count} residual checks pass.", "The errors look like plain noise.")
    return Statement(
        f"{len(failed)} of {count} residual checks fail{'s' * (len(failed) == 1)}.",
        f"That means that {listed(list(failed.meaning))}. Take the standard deviations as rough.",
    )


def residual_table(found: Residuals) -> pd.DataFrame:
    # (check, value, ideal, how far from it is still unremarkable, what a larger departure means)
    tests = [
        ("Mean", found.mean, 0, 0.1, "forecasts are biased"),
        (
            "Standard deviation",
            found.sd,
            1,
            0.2,
            f"errors scatter {'more' if found.sd > 1 else 'less'} than stated",
        ),
        (f"Percent beyond ±{OUTLIER:g}", 100 * found.outliers, 0, 0.5, "there are outliers"),
        (
            "Correlation with the next frame",
            found.time_correlation,
            0,
            0.2,
            "the model misses some dynamics",
        ),
        (
            "Correlation with the next pixel",
            found.space_correlation,
            0,
            0.3,
            "errors come in patches",
        ),
    ]
    rows = []
    for name, value, ideal, slack, meaning in tests:
        verdict = "differs" if abs(value - ideal) > slack else "as expected"
        verdict = "not measured" if pd.isna(value) else verdict
        shown = (round(value, 3), f"{ideal} ± {cell(slack)}", verdict)
        rows.append((name, *shown, meaning * (verdict == "differs")))
    return pd.DataFrame(rows, columns=["check", "found", "expected", "verdict", "meaning"])


def gaps(scene: Scene) -> Statement | None:
    cube, cover = scene.result.cube, scene.result.course.gauge.cover
    inside = masks.counted(cube)
    missing, never = 1 - cover.counts.mean() / cover.ever.sum(), 1 - cover.ever.sum() / inside.sum()
    missing, never = (share * (share >= _SLIGHT) for share in (missing, never))
    if not missing and not never:
        return None
    area = "the window" if inside.all() else "the area inside the mask"
    area = "the box" if masks.IN_BOX in cube.coords else area
    left_out = f"{percent(never)} of {area} is never observed, and counts in no figure here."
    if not missing:
        return Statement(left_out, "")
    rest = "The estimate fills them in, and is less certain there."
    if missing > HALF_SEEN:
        rest = "Most of the estimate is the model's guess: read it beside its uncertainty."
    where = "where anything is observed" if never else f"in {area}"
    return Statement(
        f"{percent(missing)} of the values are missing {where}.",
        f"{rest} {left_out * bool(never)}".strip(),
    )


def smoothed(scene: Scene) -> Statement | None:
    if not scene.result.request.smooth:
        return None
    exact = scene.result.states.attrs["method"] == "exact"
    how = "by the exact smoother" if exact else "by the streaming smoother, which is approximate"
    return Statement(
        "Each estimate uses the later frames too,", f"{how}. Forecasts and alarms do not."
    )


def covariates(scene: Scene) -> Statement | None:
    if not (effects := scene.result.fit.fitted.effects):
        return None
    clear = sum(abs(each.coefficient) > CLEAR * each.stderr for each in effects.values())
    sizes = "; ".join(
        f"{short(name, 30)} {amount(with_error(each.coefficient, each.stderr), each.units)}"
        for name, each in effects.items()
    )
    rate = "only the cycles" if scene.result.fit.fitted.network else "does not"
    return Statement(
        f"Covariates with a clear effect: {clear} of {len(effects)}.",
        f"One unit of each adds: {sizes}. The estimate includes that, and its rate {rate}.",
    )


def model(scene: Scene) -> Statement:
    result, fitted = scene.result, scene.result.fit.fitted
    name, trial = views.model_name(result.fit.model), result.trial
    rest = f"It describes {fitted.model.picture}"
    rest += f", under the operator {result.fit.operator.name}" if result.fit.operator else ""
    rest += "; and sources that stay put." if result.sources is not None else "."
    ends = (("least", fitted.bounds.low), ("most", fitted.bounds.high))
    if held := [f"at {word} {scene.value(end)}" for word, end in ends if end is not None]:
        rest += (
            f" The field is held to {listed(held)} ({_BOUNDS[fitted.bounds.source or 'given']})."
        )
    if result.request.params is not None:
        return Statement(f"The {name} model was used, with the parameters given.", rest)
    if result.request.medium:
        return Statement(f"The {name} model was used, with a map of the medium.", rest)
    if len({fit.model for fit in trial.fits.values()}) == 1:
        return Statement(f"The {name} model was used.", rest)
    nearly = ", or nearly," * (trial.ranking.index[0] != label(result.fit))
    return Statement(
        f"The {name} model forecast best{nearly} of the {len(trial.fits)} tried.", rest
    )


def against(ratio: float) -> str:
    """An error's size in words, from its ratio to another."""
    if not abs(ratio - 1) >= TIE / 2:
        return "about the same"
    return f"{abs(1 - ratio):.0%} {'smaller' if ratio < 1 else 'larger'}"
