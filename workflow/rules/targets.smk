EVERYTHING = [*PLAN.figure_files(), *PLAN.table_files(), "results/report.html", every_case]
TARGETS = {
    "simulations": [*PLAN.stage("truth"), every_case],
    "observations": PLAN.stage("observations"),
    "bases": PLAN.stage("series"),
    "gps": PLAN.stage("gps"),
    "regressions": PLAN.stage("regression"),
    "tunings": PLAN.stage("tuning"),
    "posteriors": PLAN.stage("posterior"),
    "models": PLAN.stage("model"),
    "updates": PLAN.stage("updated"),
    "forecasts": PLAN.stage("forecast"),
    "suggestions": PLAN.stage("suggestions"),
    "explorations": PLAN.stage("explored"),
    "figures": PLAN.figure_files(),
    "tables": PLAN.table_files(),
    "report": ["results/report.html"],
    "sweep": [file for name in PLAN.study.sweeps for file in sweep_files(name)],
    **{f"sweep-{name}": sweep_files(name) for name in PLAN.study.sweeps},
    **{name: experiment_files(name) for name in PLAN.files},
}

for target, files in TARGETS.items():

    rule:
        name:
            target
        input:
            files,
        localrule: True
