checkpoint choose_batch:
    """The first design; or fit the cases so far, and choose the next. A batch that exists is never asked for."""
    input:
        files=lambda wildcards: chosen_cases(wildcards.experiment, int(wildcards.spent)),
        kernels=ancient(KERNELS),
    output:
        "results/simulations/{experiment}/{key}/after-{spent}.json",
    log:
        "results/logs/simulations/{experiment}/{key}/after-{spent}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=4000,
        runtime=minutes(30),
    params:
        python=interpreter,
        request=lambda wildcards: PLAN.batch(wildcards.experiment, int(wildcards.spent)),
    shell:
        JOB


rule run_simulator:
    """One case of the user's simulator. Give it its needs with --set-threads and --set-resources."""
    output:
        touch("results/simulations/{experiment}/{key}/case-{case}/done"),
    log:
        "results/logs/simulations/{experiment}/{key}/case-{case}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: attempt * 2000,
        runtime=minutes(240),
    params:
        python=interpreter,
        command=lambda wildcards: PLAN.ledgers[wildcards.experiment].command(int(wildcards.case)),
        folder=subpath(output[0], parent=True),
    shell:
        "{params.python:q} -m gpopinf.workflow.simulator {params.command:q} {params.folder:q} 2> {log:q}"


rule gather_simulations:
    """The cases that succeeded, in place of the user's files."""
    input:
        files=lambda wildcards: all_cases(wildcards.experiment),
        named=inputs_of("results/experiments/{experiment}/simulations.nc"),
    output:
        "results/experiments/{experiment}/simulations.nc",
    log:
        "results/logs/experiments/{experiment}/simulations.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=4000,
        runtime=minutes(20),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/simulations.nc"),
    shell:
        JOB
