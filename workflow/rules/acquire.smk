"""Every source ends in results/{case}/cube.nc."""


rule simulate:
    """Solve one of the paper's equations, and keep the truth for scoring."""
    output:
        cube="results/{case}/cube.nc",
        truth="results/{case}/truth.nc",
    wildcard_constraints:
        case=cases_where(lambda case: "simulate" in case),
    params:
        simulate=setting("simulate"),
        precision=PRECISION,
        code=library("simulate.py"),
    log:
        "results/logs/simulate/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(700, copies=4, streamed=False),
        runtime=minutes(5, per_gigabyte=5),
    conda:
        ENV
    script:
        "../scripts/simulate.py"


rule download:
    """Fetch the scans nearest to a case's frame times. Compute nodes often have no network."""
    localrule: True
    output:
        scans="results/{case}/scans.json",
    wildcard_constraints:
        case=cases_where(lambda case: "goes" in case and "synthetic" not in case["goes"]),
    params:
        schedule=lambda wildcards: downloads.schedule(CASES[wildcards.case]["goes"]),
        code=library("download.py"),
    log:
        "results/logs/download/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(700),
        runtime=minutes(60),
    conda:
        ENV
    script:
        "../scripts/download.py"


rule demo_scans:
    """Write a synthetic plume as files in the ABI format."""
    output:
        scans="results/{case}/scans.json",
        folder=directory("results/{case}/scans"),
    wildcard_constraints:
        case=cases_where(lambda case: "synthetic" in case.get("goes", {})),
    params:
        goes=setting("goes"),
        code=library("demo_scans.py"),
    log:
        "results/logs/demo_scans/{case}.log",
    threads: 1
    priority: 2  # The longest fits wait for it.
    resources:
        mem_mb=memory(700, copies=2),
        runtime=minutes(5, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/demo_scans.py"


rule crop:
    """Decode the window from each scan, screened by its quality flags."""
    input:
        scans="results/{case}/scans.json",
        wind=wind_files,
    output:
        cube="results/{case}/cube.nc",
        overview="results/{case}/overview.nc",
    wildcard_constraints:
        case=cases_where(lambda case: "goes" in case),
    params:
        goes=setting("goes"),
        wind=setting("wind"),
        folders=lambda wildcards, input: triggers.folder_digest(input.wind),
        code=library("crop.py"),
    log:
        "results/logs/crop/{case}.log",
    threads: 1
    priority: 2  # The longest fits wait for it.
    resources:
        mem_mb=memory(700, copies=3, streamed=False),
        runtime=minutes(10, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/crop.py"


rule read_dataset:
    """Read a user's files as `spde2 analyze` does."""
    input:
        # `local` keeps a module's prefix off the user's own paths.
        lambda wildcards: local(CASES[wildcards.case]["dataset"]["path"]),
        wind=wind_files,
        mask=lambda wildcards: local(CASES[wildcards.case].get("mask", {}).get("path", [])),
        stations=lambda wildcards: local(CASES[wildcards.case]["dataset"].get("stations", [])),
    output:
        cube="results/{case}/cube.nc",
    wildcard_constraints:
        case=cases_where(lambda case: "dataset" in case),
    params:
        dataset=setting("dataset"),
        network=setting("network"),
        mask=setting("mask"),
        wind=setting("wind"),
        folders=lambda wildcards, input: triggers.folder_digest(input),
        code=library("read_dataset.py"),
    log:
        "results/logs/read_dataset/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=2),
        runtime=minutes(10, per_gigabyte=5),
    conda:
        ENV
    script:
        "../scripts/read_dataset.py"
