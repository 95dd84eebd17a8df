/* A program that makes the blocks of a Bethe-Salpeter Hamiltonian, and has distpolar solve them in memory.
 *
 *   distpolar library lib
 *   mpicc -Ilib host.c -Llib -Wl,-rpath,"$PWD/lib" -ldistpolar -o host
 *   mpirun -n 2 ./host
 *
 * The model is a chain of sites. An electron and a hole attract each other, and the coupling B is local.
 */
#include <distpolar.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

enum { N = 600, COUNT = 5, BLOCK = 32 };

/* The lower triangles of the blocks. */
static double resonant(int i, int j)
{
    if (i == j)
        return 3.0 - 1.0 / (1 + abs(i - N / 2));
    return i == j + 1 ? -0.5 : 0.0;
}

static double coupling(int i, int j)
{
    return i == j ? 0.2 : 0.0;
}

/* How many of n indices a process row or column owns. This is ScaLAPACK's NUMROC. */
static int local_count(int n, int process, int processes)
{
    int count = 0;
    for (int i = 0; i < n; i++)
        count += i / BLOCK % processes == process;
    return count;
}

static int global_index(int local, int process, int processes)
{
    return (local / BLOCK * processes + process) * BLOCK + local % BLOCK;
}

int main(int argc, char **argv)
{
    int rank, size, shape[2] = {0, 0};
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    MPI_Dims_create(size, 2, shape);
    int row = rank / shape[1];
    int column = rank % shape[1];

    int rows = local_count(N, row, shape[0]);
    int columns = local_count(N, column, shape[1]);
    int lld = rows > 0 ? rows : 1;
    double *a = calloc((size_t)lld * (columns + 1), sizeof *a);
    double *b = calloc((size_t)lld * (columns + 1), sizeof *b);
    double *x = calloc((size_t)lld * COUNT, sizeof *x);
    double *y = calloc((size_t)lld * COUNT, sizeof *y);
    for (int q = 0; q < columns; q++) {
        for (int p = 0; p < rows; p++) {
            int i = global_index(p, row, shape[0]);
            int j = global_index(q, column, shape[1]);
            a[p + (size_t)q * lld] = resonant(i, j);
            b[p + (size_t)q * lld] = coupling(i, j);
        }
    }

    /* This program has no BLACS, so an option gives the grid. With BLACS, the context in desca does. */
    int context = 0;
    int desca[9] = {1, context, N, N, BLOCK, BLOCK, 0, 0, lld};
    int descx[9] = {1, context, N, COUNT, BLOCK, BLOCK, 0, 0, lld};
    char options[64];
    snprintf(options, sizeof options, "triangle=lower grid=%dx%d", shape[0], shape[1]);

    double energies[COUNT];
    distpolar_report report;
    int status = distpolar_dbse(MPI_Comm_c2f(MPI_COMM_WORLD), N, COUNT, a, desca, b, desca, energies,
                                x, descx, y, descx, options, &report);

    if (rank == 0 && status != DISTPOLAR_SUCCESS)
        fprintf(stderr, "no excitations: %s\n", report.message);
    if (rank == 0 && status == DISTPOLAR_SUCCESS) {
        for (int k = 0; k < COUNT; k++)
            printf("energy %d: %.10f\n", k + 1, energies[k]);
        printf("residual %.1e; no state is missing below %.6f\n", report.residual, report.complete_below);
    }
    free(a);
    free(b);
    free(x);
    free(y);
    MPI_Finalize();
    return status;
}
