import pytest

from spde2 import Spde2Error
from spde2.data.text import read_text, read_yaml

CONFIG = 'fire:\n  name: "Cañón"\n  lon: -118.2\n  rate: 1e-3\n  day: 2025-01-09\n  at: 14:07\n'
MEANING = {
    "fire": {"name": "Cañón", "lon": -118.2, "rate": 0.001, "day": "2025-01-09", "at": "14:07"}
}


def written(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_yaml_means_the_same_in_every_encoding(tmp_path, encoding, newline):
    assert read_yaml(written(tmp_path, CONFIG.replace("\n", newline).encode(encoding))) == MEANING


@pytest.mark.parametrize(
    ("plain", "typed"),
    [("  ", "\t"), (" ", "\u00a0"), ("-118", "−118"), ('"Cañón"', "“Cañón”"), (": ", ":\t")],
)
def test_yaml_means_the_same_as_people_type_it(tmp_path, plain, typed):
    assert read_yaml(written(tmp_path, CONFIG.replace(plain, typed))) == MEANING


def test_a_fence_pasted_with_the_yaml_is_ignored(tmp_path):
    assert read_yaml(written(tmp_path, f"```yaml\n{CONFIG}```\n")) == MEANING


def test_a_leading_zero_is_not_octal(tmp_path):
    assert read_yaml(written(tmp_path, "seed: 010\nday: 009")) == {"seed": 10, "day": 9}


def test_anchors_can_be_merged_and_overridden(tmp_path):
    path = written(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")
    assert read_yaml(path)["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3 .*a is set twice"),
        ("a: [1, 2\nb: 2", "line 2 is not valid YAML"),
        ("a:\n  b:\n\tc: 1", r"line 3 .*\\t"),
        ("just words", "holds no settings"),
        (b"a: 1\0\0b", "not a text file|not text"),
        ("#" * (2**20 + 1), "over the limit"),
    ],
    ids=["duplicate", "syntax", "tab among spaces", "scalar", "binary", "large"],
)
def test_bad_yaml_is_refused_in_one_line(tmp_path, content, message):
    with pytest.raises(Spde2Error, match=message) as refusal:
        read_yaml(written(tmp_path, content))
    assert "\n" not in str(refusal.value)


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    assert read_text(written(tmp_path, "µg/m³".encode("cp1252"))) == "µg/m³"
    assert "cp1252" in caplog.text
