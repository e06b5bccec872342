# gpopinf run --profile slurm sweep
# It needs snakemake-executor-plugin-slurm. Add your site's names with, for example,
#   --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
executor: slurm
jobs: 100
latency-wait: 30
retries: 1 # a second attempt gets twice the memory and time

# Most jobs take a second or two, so they travel together: the chains of four data sets to a Slurm job.
groups:
  - add_noise=fit
  - compute_pod=fit
  - tabulate_columns=fit
  - fit_gps=fit
  - score_cell=fit
  - weigh_estimates=fit
  - tune_gamma=fit
  - solve_posterior=fit
  - solve_start=fit
  - refine_posterior=fit
  - predict_forecast=fit
  - plot_figure=exhibits
  - write_table=exhibits
group-components:
  - fit=4
  - exhibits=8
cores: 2 # for each Slurm job
