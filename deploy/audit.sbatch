#!/bin/bash
# One node, with a worker on each core: sbatch deploy/audit.sbatch ARCHIVE AUDITS
# For many nodes, see jobs/score-on-slurm.toml. A job that is requeued or submitted again resumes.
#SBATCH --job-name=iqa-dask-audit
#SBATCH --dependency=singleton
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=08:00:00
#SBATCH --requeue
set -eu

exec iqa-dask audit "$1" --out "$2" --workers "$SLURM_CPUS_PER_TASK" --scratch "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}" \
    --verify 0.035 --other-files --log-format json \
    --fail-on 'vanished>0,corrupted>0,conflicting>0,unreadable>0,missing>0,invalid_bag>0,newly_damaged>0,worse>0,lost>0'
