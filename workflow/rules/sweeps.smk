rule score_cell:
    """One cell of a sweep, from the shared GPs to its scores. A failure is a result."""
    input:
        files=inputs_of("results/cache/{key}/score.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/cache/{key}/score.nc",
    log:
        "results/logs/cache/{key}/score.log",
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        request=request_of("results/cache/{key}/score.nc"),
    shell:
        JOB


rule collect_scores:
    """All the cells in one file. It runs in Python, as a command line could not list them all."""
    input:
        files=lambda wildcards: PLAN.collection(wildcards.sweep).inputs,
    output:
        "results/sweeps/{sweep}/scores.nc",
        "results/sweeps/{sweep}/scores.csv",
    log:
        "results/logs/sweeps/{sweep}/scores.log",
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=30,
    params:
        request=lambda wildcards: PLAN.collection(wildcards.sweep).request,
    run:
        from contextlib import redirect_stderr
        from gpopinf.study.running import run_job

        with open(log[0], "w") as file, redirect_stderr(file):
            run_job(params.request, list(input.files), list(output))


rule plot_sweep:
    """Heat maps of the error and the coverage."""
    input:
        files=lambda wildcards: PLAN.heat_maps(wildcards.sweep).inputs,
    output:
        expand("results/sweeps/{{sweep}}/{score}.{ext}", score=["error", "coverage"], ext=["png", "pdf"]),
    log:
        "results/logs/sweeps/{sweep}/figures.log",
    threads: 1
    resources:
        mem_mb=600,
        runtime=5,
    params:
        request=lambda wildcards: PLAN.heat_maps(wildcards.sweep).request,
    shell:
        JOB
