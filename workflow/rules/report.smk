rule claims:
    """Each claim of the paper beside this run's value, with a verdict."""
    input:
        lambda wildcards: [
            path for entry in RUN.included(PAPER_CASES).items() for path in outputs.numbers(*entry)
        ],
    output:
        claims=report(
            "results/claims.csv",
            caption="../report/claims.rst",
            category="Claims",
            labels={"table": "claims"},
        ),
    params:
        cases=lambda wildcards: RUN.included(PAPER_CASES),
        skipped=lambda wildcards: RUN.skipped,
        code=library("claims.py"),
    log:
        "results/logs/claims.log",
    threads: 1
    resources:
        mem_mb=memory(1500),
        runtime=minutes(15),
    conda:
        ENV
    script:
        "../scripts/claims.py"


rule report:
    """One page with the claims, every figure and table, and how they were made."""
    input:
        all_results,
        claims="results/claims.csv",
        operators=all_operator_files,
    output:
        page="results/report.html",
        provenance="results/provenance.json",
    params:
        cases=lambda wildcards: RUN.included(),
        captions=lambda wildcards: {
            name: outputs.caption_texts(case, CAPTIONS) for name, case in RUN.included().items()
        },
        skipped=lambda wildcards: RUN.skipped,
        code=library("report.py"),
    log:
        "results/logs/report.log",
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    conda:
        ENV
    script:
        "../scripts/report.py"
