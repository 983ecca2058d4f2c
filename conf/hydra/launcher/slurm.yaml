# One GPU for each job. Add your site's keys on the command line, such as hydra.launcher.partition=gpu.
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
max_num_timeout: 10  # a job that runs out of time is queued again, and resumes
