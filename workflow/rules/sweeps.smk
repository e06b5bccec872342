rule score_cell:
    """One cell of a sweep, from the shared GPs to its scores. A failure is a result."""
    input:
        files=inputs_of("results/cache/{key}/score.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/cache/{key}/score.nc",
    log:
        "results/logs/cache/{key}/score.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        python=interpreter,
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
        run_here(params.request, input.files, output, log[0])


rule plot_sweep:
    """Heat maps of the error and the coverage."""
    input:
        files=lambda wildcards: PLAN.heat_maps(wildcards.sweep).inputs,
    output:
        report("results/sweeps/{sweep}/error.png", category="Sweeps", labels={"sweep": "{sweep}", "score": "error"}),
        "results/sweeps/{sweep}/error.pdf",
        report(
            "results/sweeps/{sweep}/coverage.png", category="Sweeps", labels={"sweep": "{sweep}", "score": "coverage"}
        ),
        "results/sweeps/{sweep}/coverage.pdf",
    log:
        "results/logs/sweeps/{sweep}/figures.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=600,
        runtime=5,
    params:
        python=interpreter,
        request=lambda wildcards: PLAN.heat_maps(wildcards.sweep).request,
    shell:
        JOB
