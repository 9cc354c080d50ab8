"""`snakemake study`: the paper's claims over many seeds. It is no part of the default run."""

from spde2.study import design as study_design

try:
    STUDY = study_design.design(
        config.get("study", "quick"), HOME / "workflow" / "schemas" / "study.schema.yaml"
    )
except Spde2Error as error:
    sys.exit(f"spde2: config: {error}")

STUDY_FORMATS = ("png", "pdf")
STUDY_TABLES = ("curves", "comparisons", "alarms", "rates", "speeds", "fits")
STUDY_FIT = "results/study/trials/{case}/{method}/{seed}/params.json"
STUDY_TRIAL = "results/study/trials/{case}/{method}/{seed}/amplitude_{amplitude}.json"


wildcard_constraints:
    method="|".join(study_design.MODELS),
    seed=r"\d+",
    amplitude=r"[\d.]+",


rule study:
    """Delay, false alarms and the rate's error, over seeds, amplitudes, models and detectors."""
    localrule: True
    input:
        expand("results/study/{table}.csv", table=STUDY_TABLES),
        expand("results/study/{name}.{ending}", name=["delay", "rate"], ending=STUDY_FORMATS),


rule study_fit:
    """Fit one model to one seed's training frames."""
    output:
        params=STUDY_FIT,
    params:
        case=lambda wildcards: study_design.fit_settings(CASES[wildcards.case]),
        code=library("study_fit.py"),
    log:
        "results/logs/study_fit/{case}_{method}_{seed}.log",
    threads: 1
    resources:
        mem_mb=SIZES.fit_memory(700, copies=8, streamed=False),
        runtime=minutes(5, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/study_fit.py"


rule study_trial:
    """Simulate one seed at one amplitude, filter it by one model, and run both detectors."""
    input:
        lambda wildcards: [] if wildcards.method == study_design.NO_MODEL else [STUDY_FIT],
    output:
        trial=STUDY_TRIAL,
    params:
        case=lambda wildcards: study_design.trial_settings(CASES[wildcards.case]),
        code=library("study_trial.py"),
    log:
        "results/logs/study_trial/{case}_{method}_{seed}_{amplitude}.log",
    threads: 1
    resources:
        mem_mb=memory(700, copies=8, streamed=False),
        runtime=minutes(5, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/study_trial.py"


rule study_summary:
    """Tables and figures of all the trials, with confidence intervals."""
    input:
        lambda wildcards: expand(STUDY_TRIAL, **study_design.trials(STUDY, CASES)),
    output:
        **{table: f"results/study/{table}.csv" for table in STUDY_TABLES},
        delay=expand("results/study/delay.{ending}", ending=STUDY_FORMATS),
        rate=expand("results/study/rate.{ending}", ending=STUDY_FORMATS),
    params:
        study=STUDY,
        code=library("study_summary.py"),
    log:
        "results/logs/study_summary.log",
    threads: 1
    resources:
        mem_mb=memory(1500),
        runtime=minutes(10),
    conda:
        ENV
    script:
        "../scripts/study_summary.py"
