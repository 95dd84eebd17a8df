#!/bin/bash
# Fewer ranks, with threads. Before the time limit, the job saves a checkpoint and submits itself again.
# Edit the resources here, since the next job does not inherit those given to qsub.
#
#     qsub -v DISTPOLAR_ARGUMENTS="polar input.h5 --out factors.h5" launch/pbs-threads.sh
#
#PBS -N distpolar
#PBS -l select=2:ncpus=32:mpiprocs=8:ompthreads=4
#PBS -l walltime=04:00:00
#PBS -j oe
#PBS -r y

# PBS sends no signal ahead of the time limit, so keep this about ten minutes below the walltime.
seconds_to_work=${DISTPOLAR_SECONDS:-13800}

# Load the site's MPI module and activate the environment here.
export OMP_NUM_THREADS=4
cd "$PBS_O_WORKDIR" || exit 1
export DISTPOLAR_CHECKPOINT=${DISTPOLAR_CHECKPOINT:-checkpoint-$PBS_JOBID}
read -ra arguments <<<"$DISTPOLAR_ARGUMENTS"

# Give each rank its cores: MPICH reads the first setting, and Open MPI 4 the second.
export HYDRA_BINDING=core:$OMP_NUM_THREADS OMPI_MCA_rmaps_base_mapping_policy=slot:PE=$OMP_NUM_THREADS
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" \
    python -m distpolar "${arguments[@]}" --checkpoint "$DISTPOLAR_CHECKPOINT" &
job=$!
while kill -0 "$job" 2>/dev/null; do
    if [ "$SECONDS" -ge "$seconds_to_work" ]; then
        kill -USR1 "$job"
        break
    fi
    sleep 1
done
wait "$job"
status=$?

if [ "$status" -eq 4 ]; then
    qsub -v DISTPOLAR_ARGUMENTS,DISTPOLAR_CHECKPOINT "$0"
fi
exit "$status"
