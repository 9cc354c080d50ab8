"""`spde2 reproduce`: the packaged workflow, in the user's directory."""

import argparse
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from spde2.errors import Spde2Error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [-h] [--directory DIR] [--profile NAME] [SNAKEMAKE ARGUMENTS]"
    parser.description = (
        "Write an editable config.yaml, unless there is one, and run the paper's workflow with it. "
        "The results go to results/; open results/report.html."
    )
    parser.epilog = (
        "Every other argument goes to Snakemake: --cores 2 (default: all), --config offline=true, "
        "--dry-run, or a target such as study."
    )
    parser.add_argument(
        "-d", "--directory", type=Path, default=Path(), metavar="DIR", help="work there, not here"
    )
    parser.add_argument(
        "--profile", metavar="NAME", help="a Snakemake profile: your own, or a packaged one (slurm)"
    )


def pipeline() -> Path:
    """The folder that holds the Snakefile: in the wheel, or the checkout of an editable install."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "pipeline", *package.parents[2:3]):
        if (folder / "Snakefile").is_file():
            return folder
    raise Spde2Error(f"the workflow is missing from {package}: install spde2 again")


def prepare(args: argparse.Namespace) -> list[str]:
    """Write the config if there is none, and return the command that runs the workflow."""
    from spde2.support.atomic import write_text

    if find_spec("snakemake") is None:
        raise Spde2Error("Snakemake is not installed here: pip install snakemake")
    source = pipeline()
    config = args.directory / "config.yaml"
    if os.path.lexists(config):
        print(f"Using {config} as it is; delete it to get the default back.", file=sys.stderr)
    else:
        write_text(config, (source / "config.yaml").read_text(encoding="utf-8"))
        print(f"Wrote {config}: edit it, and run this command again.", file=sys.stderr)

    command = [sys.executable, "-m", "snakemake", "--snakefile", str(source / "Snakefile")]
    command += ["--directory", str(args.directory)]
    if args.profile is None:
        # The user's own --cores comes later, and wins.
        command += ["--cores", "all"]
    else:
        packaged = source / "workflow" / "profiles" / Path(args.profile).name
        use_packaged = packaged.is_dir() and not Path(args.profile).exists()
        command += ["--profile", str(packaged) if use_packaged else args.profile]
    return command + args.snakemake


def run(args: argparse.Namespace) -> int:
    command = prepare(args)
    # Snakemake takes this process's place, so that signals and the exit status are its own.
    os.execv(sys.executable, command)
