import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from spde2.data.simulate import simulate
from spde2.data.text import read_yaml
from spde2.study import summary
from spde2.study.fitting import fit_model
from spde2.study.trial import run_trial

HERE = Path(__file__).parent
CASE = read_yaml(HERE / "small.yaml")["cases"]["wave"]


def trial(model, seed, amplitude, highest=0.0, records=((0, 0.0),)):
    record = {"highest": highest, "records": records, "horizon": 50, "threshold": 9, "delay": None}
    keys = {"case": "wave", "model": model, "seed": seed, "amplitude": amplitude}
    return keys | {"detectors": {"matched": record}}


def ramps(model, slope):
    """Nine quiet runs that reach 1 to 9, and nine whose statistic is slope × delay."""
    records = [(delay, slope * delay) for delay in range(50)]
    return [trial(model, n, 0, highest=n + 1) for n in range(9)] + [
        trial(model, n, 1, records=records) for n in range(9)
    ]


def test_a_curve_takes_its_thresholds_from_the_quiet_runs():
    curve = summary.curves(ramps("second_order", 1.0)).set_index("false_alarm")
    assert curve.delay[[0.1, 0.2, 0.5]].tolist() == [10, 9, 6]
    assert (curve.delay_low <= curve.delay).all() and (curve.delay <= curve.delay_high).all()
    assert curve.false_alarm_high[0.1] == pytest.approx(1 - 0.025 ** (1 / 9))


def test_models_are_compared_seed_by_seed_and_a_miss_is_never_dropped():
    trials = ramps("second_order", 1.0) + ramps("euler", 0.5) + ramps("differencing", 0.01)
    table = summary.comparisons(trials).set_index("model")
    assert table.later.to_dict() == {"euler": 19 - 10, "differencing": 50 - 10}
    assert table.misses.to_dict() == {"euler": 0, "differencing": 9}
    assert np.isinf(summary.curves(ramps("differencing", 0.01)).delay).all()


@pytest.mark.parametrize("count", [0, 3, 200])
def test_the_interval_of_a_share_is_scipys_exact_one(count):
    expected = stats.binomtest(count, 200).proportion_ci()
    assert summary.share_interval(count, 200) == pytest.approx(tuple(expected))


def test_a_trial_holds_the_delay_and_the_rate_that_the_library_gives():
    fit = fit_model(CASE, "second_order", 3)
    loud, quiet = simulate(CASE, 3), simulate(CASE, 3, 0)
    record = run_trial(CASE, fit, 3, 1.0)["detectors"]["matched"]
    delay = fit.detect(loud.observed, 80).score(100)["delay"]
    assert summary.delays_at([record], np.array([record["threshold"]])).item() == delay < 10

    error = (fit.filter(quiet.observed).rate - quiet.rate)[80:-1:5]
    expected = np.sqrt((error**2).sum() / (quiet.rate[80:-1:5] ** 2).sum())
    scored = run_trial(CASE, fit, 3, 0.0)
    assert scored["rate_errors"]["state"] == pytest.approx(float(expected))
    speeds = summary.speeds([scored | {"case": "wave", "model": "second_order"}])
    assert speeds.error.item() == pytest.approx(abs(fit.fitted.derived["wave_speed"] / 1.4 - 1))


def test_differencing_has_the_error_of_its_noise_until_it_is_smoothed():
    errors = run_trial(CASE, None, 3, 0.0)["rate_errors"]
    size = float(np.sqrt((simulate(CASE, 3, 0).rate[80:-1:5] ** 2).mean()))
    assert errors["plain"] == pytest.approx(np.sqrt(2) * 0.05 / 0.012 / size, rel=0.03)
    assert errors["smoothed"] < errors["plain"] / 3


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", "study", "--cores", "1"]
    command += ["--snakefile", str(HERE.parents[1] / "Snakefile"), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.slow
def test_the_study_runs_and_more_seeds_add_only_their_own_jobs(tmp_path):
    shutil.copy(HERE / "small.yaml", tmp_path / "config.yaml")
    status, output = snakemake(tmp_path)
    assert status == 0, output
    results = tmp_path / "results" / "study"
    alarms = pd.read_csv(results / "alarms.csv").set_index(["detector", "amplitude"])
    assert alarms.delay["matched", 1] < alarms.delay["paper", 1]
    assert alarms.synthetic.all() and (results / "delay.png").exists()
    stored = json.loads((results / "trials/wave/second_order/1002/amplitude_1.json").read_text())
    here = run_trial(CASE, fit_model(CASE, "second_order", 1002), 1002, 1.0)
    assert stored["detectors"] == here["detectors"]

    _, plan = snakemake(tmp_path, "--dry-run", "--config", "study={seeds: 3}")
    assert "seed=1003" in plan and "seed=1002" not in plan


@pytest.mark.slow
@pytest.mark.parametrize(
    "entry, words", [("{seed: 3}", "did you mean seeds"), ("{cases: [kenneth]}", "has kenneth")]
)
def test_a_wrong_study_is_refused_by_name(tmp_path, entry, words):
    shutil.copy(HERE / "small.yaml", tmp_path / "config.yaml")
    status, output = snakemake(tmp_path, "--dry-run", "--config", f"study={entry}")
    assert status != 0 and words in output and "Traceback" not in output
