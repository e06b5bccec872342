rule compile_kernels:
    """Compile once, before parallel jobs would each do it."""
    output:
        touch(KERNELS),
    log:
        "results/logs/kernels.log",
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        python=interpreter,
        source=fingerprint("compiled.kalman"),
    shell:
        "{params.python:q} -m gpopinf.kernels > {log:q} 2>&1"


rule fit_gps:
    """One GP per mode and trajectory."""
    input:
        files=inputs_of("results/{run}/gps.nc"),
    output:
        "results/{run}/gps.nc",
    log:
        "results/logs/{run}/gps.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(500),
        runtime=minutes(10),
    params:
        python=interpreter,
        request=request_of("results/{run}/gps.nc"),
    shell:
        JOB


rule weigh_estimates:
    """Estimate states and derivatives, and set up the weighted regression."""
    input:
        files=inputs_of("results/experiments/{experiment}/regression.nc"),
    output:
        "results/experiments/{experiment}/regression.nc",
    log:
        "results/logs/experiments/{experiment}/regression.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(800),
        runtime=minutes(10),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/regression.nc"),
    shell:
        JOB


rule tune_gamma:
    """Choose the prior's precision."""
    input:
        files=inputs_of("results/experiments/{experiment}/tuning.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/tuning.nc",
    log:
        "results/logs/experiments/{experiment}/tuning.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(15),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/tuning.nc"),
    shell:
        JOB


rule solve_posterior:
    """The paper's model."""
    input:
        files=inputs_of("results/experiments/{experiment}/model.nc"),
    output:
        "results/experiments/{experiment}/model.nc",
    log:
        "results/logs/experiments/{experiment}/posterior.log",
    wildcard_constraints:
        experiment=pattern(PLAN.using("paper")),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/model.nc"),
    shell:
        JOB


rule solve_start:
    """The posterior from which the refined method starts."""
    input:
        files=inputs_of("results/experiments/{experiment}/start.nc"),
    output:
        "results/experiments/{experiment}/start.nc",
    log:
        "results/logs/experiments/{experiment}/posterior.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/start.nc"),
    shell:
        JOB


rule refine_posterior:
    """Fit trajectories, backtest, and calibrate the bands."""
    input:
        files=inputs_of("results/experiments/{experiment}/model.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/model.nc",
    log:
        "results/logs/experiments/{experiment}/refinement.log",
    wildcard_constraints:
        experiment=pattern(PLAN.using("refined")),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(2000),
        runtime=minutes(30),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/model.nc"),
    shell:
        JOB
