rule analyze_stations:
    """Map a network and leave its stations out, as `spde2 analyze` does, with a page of its own."""
    input:
        cube="results/{case}/cube.nc",
    output:
        **{name: f"results/{{case}}/{file}" for name, file in outputs.STATION_FILES.items()},
        figure=figure_files("stations", "stations"),
    wildcard_constraints:
        case=cases_where(lambda case: "network" in case),
    params:
        models=setting("models"),
        smooth=setting("smooth"),
        precision=PRECISION,
        code=library("analyze_stations.py"),
    log:
        "results/logs/analyze_stations/{case}.log",
    threads: 1
    priority: 1  # Fits are the longest jobs, so they start first.
    resources:
        mem_mb=memory(2000, copies=12, streamed=False),
        runtime=minutes(30, per_gigabyte=3000),
    conda:
        ENV
    script:
        "../scripts/analyze_stations.py"
