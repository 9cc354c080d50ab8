"""Wall-clock times of whole commands, offline, in a scratch directory."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.smoke import DATA
from benchmarks.tables import table

BIN = Path(sys.executable).parent


def timed(command: list[str], folder: str, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        subprocess.run(
            [BIN / command[0], *command[1:]], cwd=folder, check=True, capture_output=True
        )
        times.append(time.perf_counter() - began)
    return min(times)


def main() -> None:
    root = Path(__file__).parents[1]
    workflow = ["snakemake", "-s", str(root / "Snakefile"), "--cores", "all"]
    offline = ["--config", "offline=true"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_bytes((root / "config.yaml").read_bytes())
        rows = [
            ["`spde2 --help`", timed(["spde2", "--help"], folder, 5), "0.3"],
            ["`snakemake -n`", timed([*workflow, "-n", *offline], folder, 5), "3"],
            ["The default offline run", timed([*workflow, *offline], folder), "120"],
        ]
        if (smoke := DATA / "smoke_goes16.nc").exists():
            analyze = ["spde2", "analyze", str(smoke), "--out", "smoke"]
            rows.append(["`spde2 analyze` on the smoke file", timed(analyze, folder), "60"])
        if (scans := DATA / "camp_fire").exists():
            analyze = ["spde2", "analyze", str(scans), "--box", "-123.5", "37", "-120.5", "40.5"]
            rows.append(
                ["The same on the Camp Fire", timed([*analyze, "--out", "camp"], folder), "40"]
            )
    table(["Command", "s", "Target, s"], rows)
