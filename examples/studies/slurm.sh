#!/bin/bash
# Submit with:  sbatch slurm.sh study.toml result.nc
# A job that is pre-empted is queued again, and the same command then resumes where it stopped.
#SBATCH --job-name=swpjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

study=$1
result=$2
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
coordinator=${nodes[0]}:$((20000 + SLURM_JOB_ID % 20000))

# One process on each node, which uses all of that node's devices. Some versions of srun do not
# inherit the number of CPUs.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    bash -c 'exec swpjax run "$1" -o "$2" --coordinator "$3" \
    --processes "$SLURM_NTASKS" --process-id "$SLURM_PROCID"' _ "$study" "$result" "$coordinator"
