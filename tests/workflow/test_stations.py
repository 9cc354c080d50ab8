"""A dataset of stations, from its entry to its report."""

import json
from pathlib import Path

import pandas as pd
import pytest

from spde2 import Spde2Error
from spde2.workflow import config
from synthetic_stations import network, save_tables

SCHEMA = Path(__file__).parents[2] / "workflow" / "schemas" / "config.schema.yaml"


@pytest.fixture
def case_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network().to_netcdf("air.nc")

    def checked(**entry):
        given = {"datasets": {"air": {"path": "air.nc", **entry}}}
        return config.cases(config.load([], given, SCHEMA))["air"]

    return checked


def test_a_file_of_stations_is_known_without_a_key(case_of):
    options = {"scale": "log"}
    assert case_of(**options)["models"] == {"second_order": options, "first_order": options}


@pytest.mark.parametrize(
    ("entry", "key"),
    [
        ({"detect": {"direction": "up"}}, "detect"),
        ({"mask": "seen"}, "mask"),
        ({"models": {"transport": {}}}, "models.transport"),
        ({"models": {"first_order": {"sources": True}}}, "models.first_order.sources"),
    ],
)
def test_the_config_refuses_what_is_not_offered_for_stations(case_of, entry, key):
    with pytest.raises(Spde2Error, match=f"^datasets.air.{key} is not offered for stations"):
        case_of(**entry)


@pytest.mark.slow
def test_tables_of_stations_run_to_their_report(fresh):
    save_tables(network(16)[:, 1:4], fresh.folder)
    (fresh.folder / "config.yaml").write_text("offline: true\n")
    entry = "path: readings.csv, stations: positions.csv, scale: linear, models: {first_order: {}}"
    fresh.snakemake(config=[f"datasets={{blob: null, air: {{{entry}}}}}"])
    table = pd.read_csv(fresh.results / "air" / "stations.csv")
    assert dict(zip(table.station, table["count"], strict=True)) == {
        "S01": 16,
        "S02": 10,
        "S03": 16,
    }
    assert json.loads((fresh.results / "air" / "params.json").read_text())["model"] == "first_order"
    page = (fresh.results / "report.html").read_text(encoding="utf-8")
    assert 'href="air/report.html"' in page and "3 stations at 16 times" in page
