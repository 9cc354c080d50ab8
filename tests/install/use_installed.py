"""Use an installed spde2 as a user would, in the current directory. `check.sh` runs this."""

import runpy
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path

import spde2

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}{done.stderr}"
    return done.stdout + done.stderr


def check_contents() -> None:
    assert Path(spde2.__file__).is_relative_to(sys.prefix), "this is not the installed copy"
    assert not {"snakemake", "numba"} & set(sys.modules)
    names = {path.name for path in files("spde2") or []}
    assert {"py.typed", "LICENSE", "CITATION.cff", "Snakefile", "config.yaml"} <= names


def check_analyze() -> None:
    import xarray as xr

    cube = runpy.run_path(str(CHECKOUT / "tests" / "synthetic_plume.py"))["plume"]()
    cube.to_netcdf("plume.nc")
    options = ("--model", "second_order", "--sources", "no")
    run("spde2", "analyze", "plume.nc", "--out", "out", *options)
    assert spde2.load("out/params.json").model == "second_order"
    with xr.open_dataset("out/states.nc") as states:
        assert abs(states.field - cube).mean() < 0.05
    assert "Findings" in Path("out/report.html").read_text(encoding="utf-8")


def check_reproduce() -> None:
    reproduce = ("spde2", "reproduce", "--cores", "2", "--config", "offline=true")
    assert "results/report.html" in run(*reproduce, "--dry-run")
    config = Path("config.yaml")
    edited = config.read_text(encoding="utf-8") + "# edited\n"
    config.write_text(edited, encoding="utf-8")
    target = "results/advection/second_order/states.nc"
    run(*reproduce, "--", target)
    assert Path(target).stat().st_size > 0
    assert config.read_text(encoding="utf-8") == edited


if __name__ == "__main__":
    check_contents()
    check_analyze()
    check_reproduce()
