from snakemake.utils import min_version

min_version("9.20")


include: "common.smk"
include: "data.smk"
include: "simulator.smk"
include: "learning.smk"
include: "results.smk"
include: "sweeps.smk"
include: "targets.smk"
