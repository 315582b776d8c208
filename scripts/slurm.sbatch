#!/usr/bin/env bash
# One problem on all the nodes of a job. After pre-emption it is requeued, and resumes.
#
#   sbatch scripts/slurm.sbatch PROBLEM [options of `mintime solve`]
#
# Submit it from an environment with mintime_jax[cuda12] or [cuda13], and from a folder that
# every node can see. The tasks on a node deal out its GPUs.
#SBATCH --job-name=mintime
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
problem=${1:?name a gallery problem or a Python file}
name=$(basename "$problem" .py)
# Some versions of srun do not inherit the CPUs per task.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 mintime solve "$problem" \
    --distributed --json --time-limit 3300 --checkpoint "$name.npz" "${@:2}"
