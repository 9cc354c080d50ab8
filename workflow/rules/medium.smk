"""What a model with a map of the speed adds to a case."""


rule plot_speed:
    """The map and its spread; for a simulated wave, beside the true speed."""
    input:
        cube="results/{case}/cube.nc",
        params="results/{case}/{model}/params.json",
    output:
        figure_files("{model}_speed", "speed"),
    params:
        simulate=setting("simulate"),
        code=library("plot_speed.py"),
    log:
        "results/logs/plot_speed/{case}_{model}.log",
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(5),
    conda:
        ENV
    script:
        "../scripts/plot_speed.py"


rule compare_media:
    """Speed, damping, the rate's error, false alarms and delay, with a map and with one speed."""
    input:
        "results/{case}/truth.nc",
        "results/{case}/detection.json",
        lambda wildcards: [
            f"results/{wildcards.case}/{model}/{file}"
            for model in CASES[wildcards.case]["models"]
            for file in ("params.json", "states.nc")
        ],
    output:
        table="results/{case}/media.csv",
    wildcard_constraints:
        case=cases_where(outputs.compares_media),
    params:
        simulate=setting("simulate"),
        train=setting("train"),
        models=setting("models"),
        code=library("compare_media.py"),
    log:
        "results/logs/compare_media/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5),
    conda:
        ENV
    script:
        "../scripts/compare_media.py"
