"""source → cube → fit → states → detection → figures → claims and report."""

from snakemake.utils import min_version

min_version("9.0")


include: "workflow/rules/common.smk"
include: "workflow/rules/acquire.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/filter.smk"
include: "workflow/rules/verify.smk"
include: "workflow/rules/detect.smk"
include: "workflow/rules/stations.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/medium.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/study.smk"


report: "workflow/report/workflow.rst"


rule all:
    """Every case of config.yaml whose data can be had, the paper's claims, and the report."""
    default_target: True
    localrule: True
    input:
        all_results,
        "results/claims.csv",
        "results/report.html",


onsuccess:
    RUN.announce()
