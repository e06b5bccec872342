def sweep_files(name):
    return [f"results/sweeps/{name}/{file}" for file in ("scores.nc", "scores.csv", "error.png", "coverage.png")]


def experiment_files(name):
    return [PLAN.files[name]["forecast"], *PLAN.figure_files([f"{name}-diagnostics", f"{name}-forecast"])]


TARGETS = {
    "simulations": PLAN.stage("truth"),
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
