# Picked up by itself. A killed run resumes: files are written atomically, and gpopinf.study.lock
# replaces Snakemake's lock, which would outlive the run.
rerun-incomplete: true
nolock: true
show-failed-logs: true
scheduler: greedy
