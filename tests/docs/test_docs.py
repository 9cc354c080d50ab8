"""The README and the docs do what they say.

Each page's `python`, `sh` and `bash` blocks run in order, in a scratch directory of synthetic
files. A block that follows `<!-- not run: REASON -->` is only parsed.
"""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import yaml

from spde2 import cli
from synthetic_plume import plume
from synthetic_stations import network, save_tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(
    r"^(?P<skip> *<!-- not run: .+ -->\n+)?(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<code>(?s:.*?))^(?P=indent)```$",
    re.MULTILINE,
)
SHELLS = ("sh", "bash")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@dataclass
class Block:
    language: str
    code: str
    line: int
    runs: bool


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for found in FENCE.finditer(text):
        code = re.sub(f"(?m)^{found['indent']}", "", found["code"])
        line = text.count("\n", 0, found.start("code"))
        runs = found["language"] in ("python", *SHELLS) and not found["skip"]
        yield Block(found["language"], code, line, runs)


def compiled(page, block):
    # The blank lines make a traceback name the page's own line.
    return compile("\n" * block.line + block.code, str(page), "exec")


def commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = []
        for word in [*lexer, ";"]:
            if word and set(word) <= set(";&|<>"):
                yield [word for word in words if not re.match(r"[A-Z_]+=", word)]
                words = []
            else:
                words.append(word)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.+)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    cube = plume()
    cube[:, -6:, -8:] += np.random.default_rng(1).normal(0, 0.1, (40, 6, 8))  # noisy, as land is
    cube.to_netcdf(folder / "smoke.nc")
    (10 * (cube - 0.6).clip(0)).to_netcdf(folder / "rain.nc")
    (folder / "frames").mkdir()
    for index in range(len(cube)):
        cube[index : index + 1].to_netcdf(folder / "frames" / f"frame_{index:03}.nc")
    np.save(folder / "smoke.npy", cube.values)
    cube.to_dataframe().to_csv(folder / "smoke.csv")
    pd.DataFrame(cube.values.reshape(len(cube), -1)).to_csv(folder / "rows.csv")
    save_tables(network(24), folder)
    return folder


@pytest.fixture
def no_bucket(monkeypatch):
    """A block that reaches for the bucket finds a port of ours that refuses it."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(b.runs for b in blocks(p))], ids=lambda page: page.stem
)
def test_commands_and_snippets_run(page, samples, tmp_path, monkeypatch, no_bucket):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__docs__"}
    for block in blocks(page):
        if block.runs and block.language == "python":
            exec(compiled(page, block), namespace)
        elif block.runs:
            done = subprocess.run(
                ["bash", "-e", "-o", "pipefail", "-c", block.code],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=600,
            )
            assert done.returncode == 0, f"{page.name}:{block.line}\n{done.stdout}{done.stderr}"


@each_page
def test_every_block_parses_and_names_real_options_and_targets(page):
    for block in blocks(page):
        if block.language == "python":
            compiled(page, block)
        elif block.language == "yaml":
            yaml.safe_load(block.code)
        elif block.language == "json":
            whole = not block.code.startswith("{") or "}\n{" not in block.code
            for text in [block.code] if whole else block.code.splitlines():
                json.loads(text)
        elif block.language in SHELLS and not block.runs:
            for name, *arguments in filter(None, commands(block.code)):
                if Path(name).name == "spde2" and not {"--help", "--version"} & set(arguments):
                    cli.parse(arguments)
                elif name == "make":
                    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
                    assert {a for a in arguments if not a.startswith("-")} <= set(targets)


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = prose(PAGES[0])
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_only_a_marked_block_is_left_unrun(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\na\n```\n<!-- not run: slow -->\n```sh\nb\n```\n- x\n  ```python\n  c\n  ```\n"
    )
    found = [(block.code, block.runs) for block in blocks(page)]
    assert found == [("a\n", True), ("b\n", False), ("c\n", True)]
