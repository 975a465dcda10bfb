# One Slurm task for each job. Needs the slurm extra.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 4
mem_gb: 8
array_parallelism: 16
