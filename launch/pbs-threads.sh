#!/bin/bash
# Fewer ranks, with threads. Before the time limit, the job saves a checkpoint and submits itself again.
# Edit the resources here, since the next job does not inherit those given to qsub.
#
#     qsub -v "DISTPOLAR_ARGUMENTS='polar input.h5 --out factors.h5'" pbs-threads.sh
#
# Keep both pairs of quotes, or qsub ends the arguments at their first comma.
#
#PBS -N distpolar
#PBS -l select=2:ncpus=32:mpiprocs=8:ompthreads=4
#PBS -l walltime=04:00:00
#PBS -j oe
#PBS -r y

# PBS sends no signal ahead of the time limit, so this script does. The two numbers add up to the walltime.
# distpolar warns if a step takes longer than the second.
export DISTPOLAR_SECONDS=${DISTPOLAR_SECONDS:-13800}
export DISTPOLAR_WARNING_SECONDS=${DISTPOLAR_WARNING_SECONDS:-600}

# Load the site's MPI module and activate the environment here.
export OMP_NUM_THREADS=4
cd "$PBS_O_WORKDIR" || exit 1
export DISTPOLAR_CHECKPOINT=${DISTPOLAR_CHECKPOINT:-checkpoint-$PBS_JOBID}
read -ra arguments <<<"$DISTPOLAR_ARGUMENTS"
case " ${arguments[*]} " in
*" --checkpoint "* | *" --checkpoint="*) ;;
*) arguments+=(--checkpoint "$DISTPOLAR_CHECKPOINT") ;;
esac

# Give each rank its cores: MPICH reads the first setting, Open MPI 4 the second, and Open MPI 5 the third.
export HYDRA_BINDING=core:$OMP_NUM_THREADS OMPI_MCA_rmaps_base_mapping_policy=slot:PE=$OMP_NUM_THREADS
export PRTE_MCA_rmaps_default_mapping_policy=slot:PE=$OMP_NUM_THREADS
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" python -m distpolar "${arguments[@]}" &
job=$!
while kill -0 "$job" 2>/dev/null; do
    if [ "$SECONDS" -ge "$DISTPOLAR_SECONDS" ]; then
        kill -USR1 "$job"
        break
    fi
    sleep 1
done
wait "$job"
status=$?

if [ "$status" -eq 4 ]; then
    qsub -v DISTPOLAR_ARGUMENTS,DISTPOLAR_CHECKPOINT,DISTPOLAR_SECONDS,DISTPOLAR_WARNING_SECONDS "$0"
fi
exit "$status"
