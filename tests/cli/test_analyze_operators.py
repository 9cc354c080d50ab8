"""`spde2 analyze --operator`, with a file of the user's."""

import pytest

import spde2
from operator_records import of_built_in
from spde2 import cli

FILE = """
import spde2

units = {"bending": {"length": 4, "time": -2, "meaning": "how hard it is to bend"}}
rod = spde2.Operator("rod", units, lambda omega, bending: bending * omega**4)
"""


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    of_built_in("beam", (16,), 40, seed=0).to_netcdf("rod.nc")
    return lambda *more: cli.main(["analyze", "rod.nc", "--out", "out", "--quiet", *more])


@pytest.mark.slow
def test_a_file_gives_the_operator_and_must_be_named_again(analyze, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(FILE)
    assert analyze("--operator", "mine.py", "--sources", "no") == 0
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "operator rod" in report and "how hard it is to bend" in report
    assert "mine.py" not in (tmp_path / "out/params.json").read_text()
    assert spde2.load("out/params.json", operator="mine.py:rod").units["bending"] == "m4 s-2"
    assert analyze("--params", "out/params.json") != 0
    assert "give it again as --operator" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x = 1", ["mine.py"], "has no operator"),
        ("def (", ["mine.py"], "raised SyntaxError"),
        (FILE + "bar = spde2.Operator('bar', {}, abs)", ["mine.py"], "mine.py:rod, mine.py:bar"),
        (FILE, ["mine.py:bar"], "no operator bar"),
        (FILE, ["beam", "--model", "wave"], "--operator is not for the wave model"),
        (FILE, ["beam", "--scale", "log"], "not offered for stations"),
    ],
    ids=["none", "broken", "several", "misnamed", "model", "stations"],
)
def test_a_bad_operator_is_refused_with_its_cure(analyze, tmp_path, capsys, text, flags, message):
    (tmp_path / "mine.py").write_text(text)
    assert analyze("--operator", *flags) != 0
    assert message in capsys.readouterr().err
