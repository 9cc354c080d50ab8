rule fit:
    """Estimate one model's parameters on one case."""
    input:
        cube="results/{case}/cube.nc",
        operator=operator_files,
    output:
        params="results/{case}/{model}/params.json",
    params:
        case=fit_settings,
        code=library("fit.py"),
    log:
        "results/logs/fit/{case}_{model}.log",
    threads: SIZES.threads
    priority: 1  # Fits are the longest jobs, so they start first.
    resources:
        mem_mb=SIZES.fit_memory(1000, copies=4),
        runtime=minutes(15, per_gigabyte=5),
    conda:
        ENV
    script:
        "../scripts/fit.py"
