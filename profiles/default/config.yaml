# Snakemake reads this by itself, but only from beside the Snakefile. It lets a killed run resume:
# unfinished jobs are redone, and gpopinf.workflow.lock replaces a lock that would outlive the run.
rerun-incomplete: true
nolock: true
show-failed-logs: true
scheduler: greedy
