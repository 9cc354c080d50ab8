rule filter:
    """The field, its rate and their uncertainty in each frame, from the frames up to it or all."""
    input:
        cube="results/{case}/cube.nc",
        operator=operator_files,
        params="results/{case}/{model}/params.json",
    output:
        states="results/{case}/{model}/states.nc",
    params:
        case=fit_settings,
        precision=PRECISION,
        smooth=setting("smooth"),
        code=library("filter.py"),
    log:
        "results/logs/filter/{case}_{model}.log",
    threads: SIZES.threads
    resources:
        mem_mb=memory(1000, copies=2),
        runtime=minutes(10, per_gigabyte=20),
    conda:
        ENV
    script:
        "../scripts/filter.py"
