# GP-BayesOpInf: simulate, observe, reduce, fit GPs, tune, solve, refine, predict, plot.
# docs/workflow.md lists the targets. What each file is made from is decided in gpopinf.study.plan.

from snakemake.utils import min_version

min_version("9.20")


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    input:
        PLAN.figure_files(),
        PLAN.table_files(),
        "results/report.html",


include: "workflow/rules/data.smk"
include: "workflow/rules/learning.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/sweeps.smk"
include: "workflow/rules/targets.smk"
