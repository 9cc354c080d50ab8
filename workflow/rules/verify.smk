"""Forecast scores, from fits that have not seen the frames on which they are scored."""


rule holdout:
    """Fit one model on the training frames, by default half, and score it on the rest."""
    input:
        cube="results/{case}/cube.nc",
        operator=operator_files,
    output:
        params="results/{case}/{model}/holdout_params.json",
        scores="results/{case}/{model}/scores.csv",
    params:
        case=fit_settings,
        code=library("holdout.py"),
    log:
        "results/logs/holdout/{case}_{model}.log",
    threads: SIZES.threads
    priority: 1  # Fits are the longest jobs, so they start first.
    resources:
        mem_mb=SIZES.fit_memory(1000, copies=4),
        runtime=minutes(20, per_gigabyte=60),
    conda:
        ENV
    script:
        "../scripts/holdout.py"


rule verify:
    """RMSE, MAE, CRPS and coverage by lead, for each model and for persistence."""
    input:
        cube="results/{case}/cube.nc",
        scores=lambda wildcards: [
            f"results/{wildcards.case}/{model}/scores.csv"
            for model in CASES[wildcards.case]["models"]
        ],
    output:
        scores=report(
            "results/{case}/scores.csv",
            caption="../report/skill.rst",
            category="{case}",
            labels={"figure": "scores"},
        ),
        figure=figure_files("skill", "skill"),
    wildcard_constraints:
        case=cases_where(lambda case: "network" not in case),
    params:
        code=library("verify.py"),
    log:
        "results/logs/verify/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(700),
        runtime=minutes(5),
    conda:
        ENV
    script:
        "../scripts/verify.py"
