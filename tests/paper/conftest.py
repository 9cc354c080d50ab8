from pathlib import Path

import pytest
import yaml


@pytest.fixture
def cases():
    text = (Path(__file__).parents[2] / "config.yaml").read_text(encoding="utf-8")
    return yaml.safe_load(text)["cases"]
