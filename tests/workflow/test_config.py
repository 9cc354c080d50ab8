"""What a config may say, and how a wrong one is refused."""

import re
from pathlib import Path

import pytest
import yaml

from spde2 import Spde2Error
from spde2.models.base import Options
from spde2.models.registry import MODELS, model_class
from spde2.workflow import config, outputs
from spde2.workflow.resources import Sizes

ROOT = Path(__file__).parents[2]
SCHEMA = ROOT / "workflow" / "schemas" / "config.schema.yaml"
SOURCE = {"x": 1, "y": 1, "amplitude": 1, "frequency": 1}


def load(key=None, value=None, extra=()):
    overrides = {}
    for part in reversed(key.split(".")) if key else ():
        overrides = value = {part: value}
    return config.load([ROOT / "config.yaml", *extra], overrides, SCHEMA)


def test_the_default_config_has_the_papers_18_figures_and_a_caption_for_each():
    cases = config.cases(load())
    captions = {name: outputs.captions(case) for name, case in cases.items()}
    papers = [
        set(captions[name]) - {"flow", "skill", "medium_speed"}
        for name in cases
        if name != "goes_demo"
    ]
    assert sum(map(len, papers)) == 18
    assert captions["goes_demo"] == captions["kenneth"]
    for file in {file for each in captions.values() for file in each.values()}:
        assert (ROOT / "workflow" / "report" / f"{file}.rst").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("ofline", True, "did you mean offline"),
        ("offline", "perhaps", "true or false"),
        ("cases.wave.simulate.dampng", 1, "did you mean damping"),
        ("cases.wave.simulate.Seed", 1, "did you mean seed"),
        ("cases.wave.simulate.damping", -1, "at least 0"),
        ("cases.wave.simulate.damping", float("nan"), "finite"),
        ("cases.wave.simulate.damping", "inf", "a number"),
        ("cases.wave.simulate.damping", "0,22", "a number"),
        ("cases.wave.simulate.damping", True, "a number"),
        ("cases.wave.simulate.damping", None, "is missing"),
        ("cases.wave.simulate.cells", 10.5, "whole number"),
        ("cases.wave.simulate.cells", 100_000, "lower either"),
        ("cases.wave.simulate.equation", "heat", "wave or advection"),
        ("cases.wave.simulate.change_step", 900, "before the last"),
        ("cases.wave.simulate.anomalies", [SOURCE | {"x": 11}], "domain"),
        ("cases.wave.simulate.sources", [SOURCE | {"frequency": 50}], "resolves"),
        ("cases.wave.train", 500, "sees no anomaly"),
        ("cases.wave.detect.ewma", 1.5, "at most 1"),
        ("cases.wave.detect.burn_in", 350, "training frames"),
        ("cases.wave.detect.model", "transport", "this case's models"),
        ("cases.wave.detect.methods", ["matched"], "add paper"),
        ("cases.wave.detect.beside", ["transport"], "this case's models"),
        ("cases.wave.wind", "gfs.nc", "transport model takes winds"),
        ("cases.goes_demo.wind", "gfs.nc", "check the path"),
        ("cases.goes_demo.models.conventional.sources", True, "not part of the conventional"),
        ("cases.wave.models.second_ordr", {}, "did you mean second_order"),
        ("cases.wave.models.second_order.scheme", "rk4", "exact or euler"),
        ("cases.wave.models.second_order.fixed.dampin", 1, "did you mean damping"),
        ("cases.wave.figures.times", [1, 99], "last frame"),
        ("cases.wave.figures.onset", "14:07", "no use"),
        ("cases.wave.given", {"damping": 1}, "advection equation only"),
        ("cases.seismic.simulate.speed.limits", [3, 1], "lower end first"),
        ("cases.advection.simulate.time_step", 1e6, "shorten"),
        ("cases.advection.figures.wavenumbers", [[0, 21]], "at most 20"),
        ("cases.advection.models.conventional", None, "set figures to null"),
        ("cases.kenneth.goes.day", "2025-02-30", "a date"),
        ("cases.kenneth.goes.start", "25:00", "time of day"),
        ("cases.kenneth.goes.timezone", "Pacific", "America/Los_Angeles"),
        ("cases.kenneth.goes.latitude", -118, "at least -90"),
        ("cases.kenneth.goes.longitude", 118.2, "west is negative"),
        ("cases.kenneth.models.conventional.fixed.damping", 1, "not part of"),
        ("cases.kenneth.models.second_order.growth", "ar1", "not part of"),
        ("cases.kenneth.models.second_order.fixed.advection", [1, 2, 3], "two entries"),
        ("cases.kenneth.goes.hours", 1, "enough hours"),
        ("cases.kenneth.goes.cadence_minutes", 2, "at least 5"),
        ("cases.kenneth.goes.band", 17, "at most 16"),
        ("cases.goes_demo.goes.product", "ABI-L2-CODC", "synthetic scans are of"),
        ("cases.kenneth.detect.direction", "sideways", "up or down or both"),
        ("datasets.smoke.path", "absent.nc", "check the path"),
        ("datasets.smoke.paht", "absent.nc", "did you mean path"),
        ("datasets.Wave", {"path": "."}, "taken"),
        ("datasets.figures", {"path": "."}, "taken"),
    ],
)
def test_a_misspelt_or_impossible_value_is_refused_by_name(key, value, cure):
    with pytest.raises(Spde2Error, match=f"^{re.escape(key)}.*{cure}") as refusal:
        config.cases(load(key, value))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("choice", "cure"),
    [
        ({"product": "ABI-L2-CMIPC"}, r"several bands \(1, 2, .* 16\)"),
        ({"product": "ABI-L2-MCMIPC"}, "several bands"),
        ({"band": 7}, "has no bands"),
        ({"product": "CMIP"}, "such as ABI-L2-AODC"),
    ],
)
def test_a_product_and_its_band_must_agree(choice, cure):
    with pytest.raises(Spde2Error, match=f"^cases.kenneth.goes: .*{cure}"):
        config.cases(load("cases.kenneth.goes", choice))


def test_a_mesoscale_sector_may_be_followed_by_the_minute():
    choice = {"product": "ABI-L2-CMIPM1", "band": 7, "cadence_minutes": 1}
    assert (
        choice.items()
        <= config.cases(load("cases.kenneth.goes", choice))["kenneth"]["goes"].items()
    )


def test_a_direction_needs_the_method_that_has_one():
    with pytest.raises(Spde2Error, match=r"^cases.wave.detect.direction.*matched"):
        config.cases(load("cases.wave.detect", {"direction": "up", "methods": ["paper"]}))


@pytest.mark.parametrize("name", ["../up", "a b", "{case}", "line\n"])
def test_a_name_must_be_safe_in_a_path(name):
    with pytest.raises(Spde2Error, match=r"^datasets has the name"):
        load("datasets", {name: {"path": "."}})


def test_synthetic_scans_cannot_be_called_kenneth():
    with pytest.raises(Spde2Error, match="observations"):
        config.cases(load("cases.kenneth.goes.synthetic", {"seed": 1, "onset": "14:07"}))


def test_every_usual_spelling_of_offline_is_understood():
    for spelling in (True, 1, "true", "True", "TRUE", "yes", "Y", "on", "1"):
        assert load("offline", spelling)["offline"] is True
    for spelling in (False, 0, "false", "False", "no", "OFF", "0"):
        assert load("offline", spelling)["offline"] is False


def test_values_as_text_and_keys_in_another_order_give_the_same_cases():
    as_text = yaml.load(yaml.safe_dump(load()["cases"]), yaml.BaseLoader)
    assert as_text["wave"]["simulate"]["damping"] == "0.22"
    assert repr(config.cases(load("cases", as_text))) == repr(config.cases(load()))


def test_a_day_is_read_in_any_spelling_that_has_one_meaning():
    for spelling in ("2025/1/9", "9 Jan 2025", "January 9, 2025"):
        case = config.cases(load("cases.kenneth.goes.day", spelling))["kenneth"]
        assert case["goes"]["day"] == "2025-01-09"
    with pytest.raises(Spde2Error, match="such as 2025-01-09"):
        config.cases(load("cases.kenneth.goes.day", "09/01/2025"))


def test_a_config_with_no_case_is_refused():
    with pytest.raises(Spde2Error, match="nothing to run"):
        config.cases(load("cases", None))


def test_a_later_file_overrides_and_null_removes(tmp_path):
    extra = tmp_path / "extra.yaml"
    text = "cases:\n  wave: null\n  kenneth: {goes: {day: 2025-01-08, start: 10:30, quality: High}}"
    extra.write_text(text, encoding="utf-16")
    cases = load(extra=[extra])["cases"]
    assert "wave" not in cases
    expected = {"day": "2025-01-08", "start": "10:30", "quality": "high", "hours": 10}
    assert expected.items() <= cases["kenneth"]["goes"].items()


def test_a_dataset_takes_relative_patterns_and_three_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b.nc", "a.nc"):
        Path(name).touch()
    case = config.cases(load("datasets.mine", {"path": "*.nc", "variable": "AOD"}))["mine"]
    assert case["dataset"] == {"path": ["a.nc", "b.nc"], "variable": "AOD"}
    assert list(case["models"]) == ["second_order", "conventional", "transport"]


def test_requests_follow_the_size_of_the_case_and_grow_with_the_attempt():
    sizes = Sizes(config.cases(load("cases.wave.simulate.cells", 500)))
    small, large = (type("Wildcards", (), {"case": name}) for name in ("advection", "wave"))
    for request in (sizes.memory(1000, copies=2), sizes.minutes(10, per_gigabyte=20)):
        assert request(large, 1) > 2 * request(small, 1)
        assert request(large, 3) == pytest.approx(3 * request(large, 1), abs=3)
    assert (sizes.threads(small), sizes.threads(large)) == (1, 6)


def test_a_fit_with_a_map_asks_for_the_memory_that_it_takes():
    request = Sizes(config.cases(load("offline", True))).fit_memory(1000, copies=4)
    even, mapped = (
        request(type("Wildcards", (), {"case": "seismic", "model": model}), 1)
        for model in ("second_order", "medium")
    )
    assert even < 1800 < mapped  # the measured peak of that fit, in MB


def test_the_config_can_name_every_model_and_fix_each_of_its_parameters():
    options = Options(spectrum="matern", noise="coloured", growth="ar1", viscoelastic=True)
    for name in MODELS:
        model = model_class(name)(Options() if name == "wave" else options, 2)
        fixed = {parameter.name: 1 for parameter in model.parameters}
        cases = config.cases(load(f"cases.kenneth.models.{name}.fixed", fixed))
        assert cases["kenneth"]["models"][name]["fixed"] == fixed


def test_the_conda_environment_leaves_snakemake_to_the_one_that_runs_the_workflow():
    """A job's script unpickles its rule, which only the version that pickled it is sure to do."""
    pins = (Path(__file__).parents[2] / "envs" / "environment.yaml").read_text(encoding="utf-8")
    assert '- "numpy==' in pins and '- "snakemake' not in pins
