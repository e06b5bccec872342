# GP-BayesOpInf: simulate, observe, reduce, fit GPs, tune, solve, refine, predict, plot.
# docs/workflow.md lists the targets. What each file is made from is decided in gpopinf.workflow.plan.


include: "workflow/rules/all.smk"


rule all:
    default_target: True
    input:
        EVERYTHING,
