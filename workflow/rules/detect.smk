rule detect:
    """Watch the frames that the fit did not see, by each method of the case."""
    input:
        cube="results/{case}/cube.nc",
        operator=operator_files,
        params=lambda wildcards: watching_fit(wildcards, CASES[wildcards.case]["detect"]["model"]),
        beside=lambda wildcards: [
            watching_fit(wildcards, model)
            for model in CASES[wildcards.case]["detect"].get("beside", [])
        ],
    output:
        summary="results/{case}/detection.json",
        charts="results/{case}/detection.nc",
    params:
        operators=operators,
        detect=setting("detect"),
        simulate=setting("simulate"),
        train=setting("train"),
        times=lambda wildcards: CASES[wildcards.case].get("figures", {}).get("times", []),
        code=library("detect.py"),
    log:
        "results/logs/detect/{case}.log",
    threads: SIZES.threads
    resources:
        mem_mb=memory(1000, copies=2),
        runtime=minutes(10, per_gigabyte=40),
    conda:
        ENV
    script:
        "../scripts/detect.py"
