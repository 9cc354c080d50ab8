"""`snakemake study`: the paper's claims over many seeds. It is no part of the default run."""

from spde2.study import design as study_design

try:
    STUDY = study_design.design(
        config.get("study", "quick"), HOME / "workflow" / "schemas" / "study.schema.yaml"
    )
except Spde2Error as error:
    sys.exit(f"spde2: config: {error}")

STUDY_FORMATS = ("png", "pdf")
STUDY_TABLES = ("curves", "comparisons", "alarms", "rates", "fits")
TRIALS = "results/study/trials/{case}/{method}/{seed}"


wildcard_constraints:
    method="|".join(study_design.MODELS),
    seed=r"\d+",
    amplitude=r"[\d.]+",


def study_settings(*keys):
    """A param that holds only these keys of the job's case."""
    return lambda wildcards: {key: CASES[wildcards.case][key] for key in keys}


def study_params(wildcards):
    return [] if wildcards.method == study_design.NO_MODEL else [f"{TRIALS}/params.json"]


def study_trials(wildcards):
    try:
        study_design.check_cases(STUDY["cases"], CASES)
    except Spde2Error as error:
        sys.exit(f"spde2: config: {error}")
    return expand(
        f"{TRIALS}/amplitude_{{amplitude}}.json",
        case=STUDY["cases"],
        method=STUDY["models"],
        seed=range(study_design.FIRST_SEED, study_design.FIRST_SEED + STUDY["seeds"]),
        amplitude=[0, *STUDY["amplitudes"]],
    )


rule study:
    """Delay, false alarms and the rate's error, over seeds, amplitudes, models and detectors."""
    localrule: True
    input:
        expand("results/study/{table}.csv", table=STUDY_TABLES),
        expand("results/study/{name}.{ending}", name=["delay", "rate"], ending=STUDY_FORMATS),


rule study_fit:
    """Fit one model to one seed's training frames."""
    output:
        params=f"{TRIALS}/params.json",
    params:
        case=study_settings("simulate", "train", "models"),
        code=library("study_fit.py"),
    log:
        "results/logs/study_fit/{case}_{method}_{seed}.log",
    threads: 1
    resources:
        mem_mb=memory(700, copies=8, streamed=False),
        runtime=minutes(5, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/study_fit.py"


rule study_trial:
    """Simulate one seed at one amplitude, filter it by one model, and run both detectors."""
    input:
        study_params,
    output:
        trial=f"{TRIALS}/amplitude_{{amplitude}}.json",
    params:
        case=study_settings("simulate", "train", "detect"),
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
        study_trials,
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
