#!/bin/bash
# One rank for each core. Ten minutes before the time limit, the job saves a checkpoint and requeues itself.
#
#     sbatch slurm.sbatch polar input.h5 --out factors.h5
#
#SBATCH --job-name=distpolar
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --hint=nomultithread
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the site's MPI module and activate the environment here, or before sbatch.
export OMP_NUM_THREADS=1

# Slurm sends SIGTERM when it cancels or preempts a job, and then decides about requeueing itself.
trap 'terminated=1' TERM

# Keep this equal to the seconds of --signal. distpolar warns if a step takes longer.
export DISTPOLAR_WARNING_SECONDS=${DISTPOLAR_WARNING_SECONDS:-600}

# A requeued job keeps its number, and so finds its checkpoint.
case " $* " in
*" --checkpoint "* | *" --checkpoint="*) ;;
*) set -- "$@" --checkpoint "${DISTPOLAR_CHECKPOINT:-checkpoint-$SLURM_JOB_ID}" ;;
esac

# Without the hint, Slurm may count the hardware threads of one core as several CPUs. srun needs it too. It
# is ignored beside --threads-per-core, --ntasks-per-core, -B or --cpu-bind.
srun --kill-on-bad-exit --hint=nomultithread python -m distpolar "$@"
status=$?

if [ "$status" -eq 4 ] && [ -z "${terminated:-}" ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
