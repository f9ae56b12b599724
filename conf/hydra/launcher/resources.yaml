# What each job asks of Slurm. One task is enough: trainer=ddp starts its own processes.
timeout_min: 60
cpus_per_task: 2
mem_gb: 8
tasks_per_node: 1
