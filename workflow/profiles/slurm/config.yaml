# snakemake --profile workflow/profiles/slurm        (see docs/cluster.md)
#
# Each rule works out its memory and time from the size of its case, and multiplies them by the
# attempt. Downloads are local rules: they stay on the login node, which has the network.
executor: slurm
jobs: 200
retries: 2
keep-going: true
rerun-incomplete: true
# Shared file systems show another node's files late.
latency-wait: 60

# The most that one job or one group may ask of a node; and what the login node lends.
cores: 8
local-cores: 1

# Jobs of a few seconds would spend longer in the queue than at work, so they go in batches.
groups:
  - plot_wave=figures
  - plot_advection=figures
  - plot_goes=figures
  - plot_states=figures
  - plot_speed=figures
  - plot_flow=figures
  - study_fit=study_fits
  - study_trial=study_trials
group-components:
  - figures=8
  - study_fits=16
  - study_trials=48

# Most sites want these two:
# default-resources:
#   slurm_account: my_account
#   slurm_partition: my_partition
