rule update_model:
    """Take in later measurements, without a new fit."""
    input:
        files=inputs_of("results/experiments/{experiment}/updated.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/updated.nc",
    log:
        "results/logs/experiments/{experiment}/updated.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(15),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/updated.nc"),
    shell:
        JOB


rule predict_forecast:
    """Draw from the model."""
    input:
        files=inputs_of("results/experiments/{experiment}/{forecast}.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/{forecast}.nc",
    log:
        "results/logs/experiments/{experiment}/{forecast}.log",
    wildcard_constraints:
        forecast=r"forecast(-\d+)?",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(15),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/{forecast}.nc"),
    shell:
        JOB


rule suggest_runs:
    """The parameters to simulate next."""
    input:
        files=inputs_of("results/experiments/{experiment}/suggestions.csv"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/suggestions.csv",
    log:
        "results/logs/experiments/{experiment}/suggestions.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(800),
        runtime=minutes(10),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/suggestions.csv"),
    shell:
        JOB


rule explore_parameters:
    """The quantities' distributions, the chances of the limits, and what matters."""
    input:
        files=inputs_of("results/experiments/{experiment}/explored.nc"),
        kernels=ancient(KERNELS),
    output:
        "results/experiments/{experiment}/explored.nc",
    log:
        "results/logs/experiments/{experiment}/explored.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1500),
        runtime=minutes(10),
    params:
        python=interpreter,
        request=request_of("results/experiments/{experiment}/explored.nc"),
    shell:
        JOB


rule plot_figure:
    """One figure, as PNG and PDF."""
    input:
        files=inputs_of("results/figures/{label}.png"),
        kernels=ancient(KERNELS),
    output:
        report("results/figures/{label}.png", category="Figures", labels={"figure": "{label}"}),
        "results/figures/{label}.pdf",
    log:
        "results/logs/figures/{label}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(800),
        runtime=minutes(5),
    params:
        python=interpreter,
        request=request_of("results/figures/{label}.png"),
    shell:
        JOB


rule write_table:
    """One table, as CSV."""
    input:
        files=inputs_of("results/tables/{label}.csv"),
    output:
        report("results/tables/{label}.csv", category="Tables", labels={"table": "{label}"}),
    log:
        "results/logs/tables/{label}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        python=interpreter,
        request=request_of("results/tables/{label}.csv"),
    shell:
        JOB


rule write_report:
    """Figures, tables and provenance in one offline page."""
    input:
        files=PLAN.report().inputs,
        templates=sorted((workflow_root() / "workflow" / "report").iterdir()),
    output:
        report("results/report.html", category="Summary"),
    log:
        "results/logs/report.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=600,
        runtime=5,
    params:
        python=interpreter,
        request=PLAN.report().request,
    shell:
        JOB
