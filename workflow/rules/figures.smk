"""Each job draws all the figures that share its inputs, since starting costs more than drawing."""


rule plot_wave:
    """The two figures of Experiment I or II."""
    input:
        cube="results/{case}/cube.nc",
        states=lambda wildcards: "results/{}/{}/states.nc".format(
            wildcards.case, CASES[wildcards.case]["detect"]["model"]
        ),
        summary="results/{case}/detection.json",
        charts="results/{case}/detection.nc",
    output:
        **paper_figure_files("wave"),
    wildcard_constraints:
        case=cases_where(lambda case: outputs.has_figures(case, "wave")),
    params:
        simulate=setting("simulate"),
        code=library("plot_wave.py"),
    log:
        "results/logs/plot_wave/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5, per_gigabyte=2),
    conda:
        ENV
    script:
        "../scripts/plot_wave.py"


rule plot_advection:
    """The six figures of Example III."""
    input:
        cube="results/{case}/cube.nc",
        second_order="results/{case}/second_order/states.nc",
        conventional="results/{case}/conventional/states.nc",
    output:
        **paper_figure_files("advection"),
    wildcard_constraints:
        case=cases_where(lambda case: outputs.has_figures(case, "advection")),
    params:
        simulate=setting("simulate"),
        figures=setting("figures"),
        code=library("plot_advection.py"),
    log:
        "results/logs/plot_advection/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5, per_gigabyte=2),
    conda:
        ENV
    script:
        "../scripts/plot_advection.py"


rule plot_goes:
    """The eight figures of the application."""
    input:
        cube="results/{case}/cube.nc",
        overview="results/{case}/overview.nc",
        second_order="results/{case}/second_order/states.nc",
        conventional="results/{case}/conventional/states.nc",
    output:
        **paper_figure_files("goes"),
    wildcard_constraints:
        case=cases_where(lambda case: outputs.has_figures(case, "goes")),
    params:
        goes=setting("goes"),
        figures=setting("figures"),
        code=library("plot_goes.py"),
    log:
        "results/logs/plot_goes/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5, per_gigabyte=2),
    conda:
        ENV
    script:
        "../scripts/plot_goes.py"


rule plot_states:
    """A dataset's observed frames, with one model's field and rate."""
    input:
        cube="results/{case}/cube.nc",
        states="results/{case}/{model}/states.nc",
    output:
        figure_files("{model}", "states"),
    wildcard_constraints:
        case=cases_where(lambda case: "dataset" in case),
    params:
        code=library("plot_states.py"),
    log:
        "results/logs/plot_states/{case}_{model}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5, per_gigabyte=2),
    conda:
        ENV
    script:
        "../scripts/plot_states.py"


rule plot_flow:
    """The transport model's growth, under arrows of its flow."""
    input:
        cube="results/{case}/cube.nc",
        states="results/{case}/transport/states.nc",
    output:
        figure_files("flow", "flow"),
    wildcard_constraints:
        case=cases_where(lambda case: "transport" in case["models"]),
    params:
        goes=setting("goes"),
        figures=setting("figures"),
        code=library("plot_flow.py"),
    log:
        "results/logs/plot_flow/{case}.log",
    threads: 1
    resources:
        mem_mb=memory(1000, copies=0.5),
        runtime=minutes(5, per_gigabyte=2),
    conda:
        ENV
    script:
        "../scripts/plot_flow.py"
