import subprocess
import sys
from pathlib import Path

import pytest

from spde2 import cli
from spde2.cli.reproduce import pipeline, prepare

DEFAULT = (Path(__file__).parents[2] / "config.yaml").read_text(encoding="utf-8")


def reproduce(folder, *arguments):
    command = [sys.executable, "-m", "spde2", "reproduce", "--dry-run", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_an_empty_directory_gets_the_config_and_the_whole_workflow(tmp_path):
    done = reproduce(tmp_path, "--cores", "1", "--config", "offline=true")
    assert done.returncode == 0, done.stderr
    assert "results/report.html" in done.stdout + done.stderr
    assert (tmp_path / "config.yaml").read_text(encoding="utf-8") == DEFAULT


def test_an_edited_config_is_kept_and_is_the_one_that_counts(tmp_path):
    edited = DEFAULT + "misspelt_key: 1\n"
    (tmp_path / "there").mkdir()
    (tmp_path / "there/config.yaml").write_text(edited, encoding="utf-8")
    done = reproduce(tmp_path, "--directory", "there", "--config", "offline=true")
    assert done.returncode != 0
    assert "misspelt_key" in done.stdout + done.stderr
    assert (tmp_path / "there/config.yaml").read_text(encoding="utf-8") == edited
    assert not (tmp_path / "config.yaml").exists()


def test_the_packaged_profile_is_found_by_name_and_other_arguments_pass_in_order(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    command = prepare(cli.parse(["reproduce", "study", "--profile", "slurm", "-j", "9"]))
    profile = pipeline() / "workflow/profiles/slurm"
    assert command[-5:] == ["--profile", str(profile), "study", "-j", "9"]
