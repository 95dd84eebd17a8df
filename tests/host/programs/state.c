/* The state that a host gives its process, and a description of it that must stay the same. */
#define _GNU_SOURCE
#include <fenv.h>
#include <hdf5.h>
#include <locale.h>
#include <mpi.h>
#include <omp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

extern char **environ;
int openblas_get_num_threads(void);
void openblas_set_num_threads(int);
double ddot_(const int *, const double *, const int *, const double *, const int *);

static void ignore(int number)
{
    (void)number;
}

/* SIGINT keeps its default, which Python would replace. */
void set_state(void)
{
    signal(SIGUSR1, ignore);
    signal(SIGTERM, ignore);
    openblas_set_num_threads(2);
    omp_set_num_threads(3);
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
}

static unsigned long hashed(unsigned long hash, unsigned long value)
{
    return (hash * 1000003 + value) % 2147483647;
}

/* This also uses the host's own BLAS and HDF5. */
int state_hash(void)
{
    unsigned long hash = hashed(fegetexcept(), fegetround());
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action = {0};
        sigaction(number, NULL, &action);
        hash = hashed(hash, (unsigned long)action.sa_handler);
    }
    for (char **entry = environ; *entry; entry++)
        for (char *letter = *entry; *letter; letter++)
            hash = hashed(hash, *letter);
    hash = hashed(hash, strlen(setlocale(LC_ALL, NULL)));
    hash = hashed(hash, omp_get_max_threads());
    hash = hashed(hash, openblas_get_num_threads());

    MPI_Errhandler handler;
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    hash = hashed(hash, handler == MPI_ERRORS_ARE_FATAL);
    MPI_Errhandler_free(&handler);

    int one = 1;
    double three = 3;
    hash = hashed(hash, ddot_(&one, &three, &one, &three, &one));
    hid_t space = H5Screate(H5S_SCALAR);
    return hashed(hash, H5Sclose(space));
}

int resident_kilobytes(void)
{
    long size = 0, resident = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    if (fscanf(file, "%ld %ld", &size, &resident) != 2)
        abort();
    fclose(file);
    return resident * (sysconf(_SC_PAGESIZE) / 1024);
}
