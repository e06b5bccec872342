rule simulate_system:
    """Solve one of the paper's systems, without noise."""
    input:
        files=inputs_of("results/sources/{source}/truth.nc"),
    output:
        "results/sources/{source}/truth.nc",
    log:
        "results/logs/sources/{source}.log",
    wildcard_constraints:
        source=r"(euler|heat|seird)-[0-9a-f]+",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        python=interpreter,
        request=request_of("results/sources/{source}/truth.nc"),
    shell:
        JOB


rule read_data:
    """Read the user's files, in place of a simulation."""
    input:
        files=inputs_of("results/sources/{source}/truth.nc"),
    output:
        "results/sources/{source}/truth.nc",
    log:
        "results/logs/sources/{source}.log",
    wildcard_constraints:
        source=r"data-[0-9a-f]+",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(20),
    params:
        python=interpreter,
        request=request_of("results/sources/{source}/truth.nc"),
    shell:
        JOB


rule add_noise:
    """Choose the observed times, and add noise."""
    input:
        files=inputs_of("results/{run}/observations.nc"),
    output:
        "results/{run}/observations.nc",
    log:
        "results/logs/{run}/observations.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(500),
        runtime=minutes(3),
    params:
        python=interpreter,
        request=request_of("results/{run}/observations.nc"),
    shell:
        JOB


rule compute_pod:
    """Lift, scale and compress the snapshots."""
    input:
        files=inputs_of("results/{run}/basis.nc"),
    output:
        "results/{run}/basis.nc",
    log:
        "results/logs/{run}/basis.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(10),
    params:
        python=interpreter,
        request=request_of("results/{run}/basis.nc"),
    shell:
        JOB


rule tabulate_columns:
    """For an ODE, in place of POD: match the columns with the equations."""
    input:
        files=inputs_of("results/{run}/series.nc"),
    output:
        "results/{run}/series.nc",
    log:
        "results/logs/{run}/series.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(500),
        runtime=minutes(3),
    params:
        python=interpreter,
        request=request_of("results/{run}/series.nc"),
    shell:
        JOB
