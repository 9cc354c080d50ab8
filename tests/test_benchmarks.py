"""The benchmarks are not run here, but what they name in the library must still be there."""

import subprocess
import sys
from pathlib import Path

import pytest

CHECK = """
import pkgutil, benchmarks
from benchmarks import mechanisms, sensitivity
for module in pkgutil.iter_modules(benchmarks.__path__, "benchmarks."):
    __import__(module.name)
switches = [off for table in mechanisms.MECHANISMS.values() for off in table.values()]
constants = [pair[0] for engine in sensitivity.ENGINES for _, pair in sensitivity.constants(engine)]
for off in switches + constants:
    getattr(*sensitivity.owner_of(off.target))
print(len(sensitivity.ENGINES))
"""


@pytest.mark.slow
def test_every_benchmark_imports_and_the_sensitivity_covers_every_tuning():
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", CHECK], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == len(list(root.glob("workflow/lib/**/tuning.py")))
