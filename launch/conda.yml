# MPI, ELPA and ScaLAPACK from conda-forge, with everything that distpolar needs:
#   conda env create --file launch/conda.yml && conda activate distpolar && pip install --no-deps .
name: distpolar
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - mpich
  - elpa=*=mpi_mpich*
  - scalapack
  - dask-core
  - h5py
  - matplotlib-base
  - mpi4py
  - numpy
  - scipy
  - threadpoolctl
