import atexit
import sys

from snakemake.settings.types import DeploymentMethod

from gpopinf.workflow.fingerprints import fingerprint
from gpopinf.workflow.launch import closing_line, is_standalone, write_conda_launcher, plan_of
from gpopinf.workflow.location import workflow_root
from gpopinf.workflow.lock import lock_working_folder
from gpopinf.workflow.plan import pattern
from gpopinf.workflow.warm import start_warm_process

STANDALONE = is_standalone(workflow.main_snakefile)
PLAN = plan_of(STANDALONE, config, workflow.config_settings.configfiles, workflow.config_settings.config)

ENVIRONMENT = str(workflow_root() / "workflow" / "envs" / "gpopinf.yaml")
IN_CONDA = DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method
PYTHON = write_conda_launcher() if IN_CONDA else sys.executable
JOB = "{params.python:q} -m gpopinf.workflow.job {params.request:q} {input.files:q} -- {output:q} 2> {log:q}"
KERNELS = "results/logs/kernels.done"


wildcard_constraints:
    run=r"experiments/[^/]+|cache/[0-9a-f]+",
    experiment=pattern(PLAN.files),
    sweep=pattern(PLAN.study.sweeps),
    key=r"[0-9a-f]+",


if STANDALONE:  # a host keeps its own handlers

    onstart:
        lock_working_folder()
        if workflow.local_exec and not IN_CONDA:
            start_warm_process()

    onsuccess:
        atexit.register(print, closing_line(), file=sys.stderr)  # after Snakemake's own last lines


def interpreter(wildcards, output):
    """It takes `output` so that Snakemake ignores a change: another path to Python reruns nothing."""
    return PYTHON


def inputs_of(output):
    return lambda wildcards: PLAN.job(output.format(**wildcards)).inputs


def request_of(output):
    """The task, its own settings and a hash of its source, as one string.

    It may not take `output` from Snakemake, which ignores changes to params that do.
    """
    return lambda wildcards: PLAN.job(output.format(**wildcards)).request


def memory(base):
    """In MB: a job's own need, and room for its inputs."""
    return lambda wildcards, input, attempt: attempt * (base + min(int(3 * input.size_mb), 8000))


def minutes(base):
    return lambda wildcards, attempt: attempt * base


def chosen_cases(name, most=None):
    return [case.marker for case in PLAN.ledgers[name].cases(most)]


def all_cases(name):
    """Until the budget is spent, this waits for the next batch."""
    while (spent := len(chosen_cases(name))) < PLAN.study.experiments[name].runs:
        checkpoints.choose_batch.get(experiment=name, key=PLAN.ledgers[name].key, spent=spent)
        if len(chosen_cases(name)) == spent:
            raise WorkflowError(f"the batch after {spent} cases of {name} is missing. Run again.")
    return chosen_cases(name)


def every_case(wildcards):
    """Asked for by name, so that a case whose folder was deleted is run again."""
    return [marker for name in PLAN.ledgers for marker in chosen_cases(name)]


def run_here(request, inputs, outputs, log):
    from contextlib import redirect_stderr
    from gpopinf.workflow.running import run_job

    with open(log, "w") as file, redirect_stderr(file):
        run_job(request, list(inputs), list(outputs))


def sweep_files(name):
    return [f"results/sweeps/{name}/{file}" for file in ("scores.nc", "scores.csv", "error.png", "coverage.png")]


def experiment_files(name):
    return [PLAN.files[name]["forecast"], *PLAN.figure_files([f"{name}-diagnostics", f"{name}-forecast"])]
