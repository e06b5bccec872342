import sys

from gpopinf.runtime.errors import InputError
from gpopinf.study.config import load_study
from gpopinf.study.fingerprints import fingerprint
from gpopinf.study.location import workflow_root
from gpopinf.study.lock import hold_results
from gpopinf.study.plan import Plan, pattern
from gpopinf.study.warm import start_warm_process

# The config is read by the package, not by `configfile:`, whose YAML takes 1e-3 for text.
try:
    PLAN = Plan(
        load_study(list(workflow.config_settings.configfiles) or ["config.yaml"], workflow.config_settings.config)
    )
except InputError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(2)

PYTHON = sys.executable
JOB = "{PYTHON:q} -m gpopinf.study.job {params.request:q} {input.files:q} -- {output:q} 2> {log:q}"
KERNELS = "results/logs/kernels.done"


wildcard_constraints:
    run=r"experiments/[^/]+|cache/[0-9a-f]+",
    experiment=pattern(PLAN.files),
    sweep=pattern(PLAN.study.sweeps),


onstart:
    hold_results()
    if workflow.local_exec:
        start_warm_process()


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
