/* A host in C that makes the calls in cases.txt. tests/host/hosts.py describes its files. */
#include <complex.h>
#include <distpolar.h>
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void set_state(void);
int state_hash(void);
int resident_kilobytes(void);
int Csys2blacs_handle(MPI_Comm);
void Cfree_blacs_system_handle(int);
void Cblacs_gridinit(int *, const char *, int, int);
void Cblacs_gridinfo(int, int *, int *, int *, int *);
void Cblacs_gridexit(int);

static const double UNTOUCHED = 77;

static char routine[16], type, order[2], options[256];
static int m, n, count, block, rows, columns, first_row, first_column, padding, has_second, first_rank, fault;
static int context, row, column;

typedef struct {
    int descriptor[9];
    size_t length;
    void *local;
} matrix;

static size_t entry_size(void)
{
    return type == 's' ? 4 : type == 'z' ? 16 : 8;
}

static void put(void *array, size_t i, double complex value)
{
    if (type == 's') ((float *)array)[i] = creal(value);
    if (type == 'd') ((double *)array)[i] = creal(value);
    if (type == 'c') ((float complex *)array)[i] = value;
    if (type == 'z') ((double complex *)array)[i] = value;
}

static double complex get(const void *array, size_t i)
{
    if (type == 's') return ((const float *)array)[i];
    if (type == 'd') return ((const double *)array)[i];
    if (type == 'c') return ((const float complex *)array)[i];
    return ((const double complex *)array)[i];
}

/* The place of an entry in the local array, or -1 if another rank owns it. */
static long place(const matrix *a, int i, int j)
{
    if (row < 0 || (i / block + first_row) % rows != row || (j / block + first_column) % columns != column)
        return -1;
    long p = i / (block * rows) * block + i % block;
    long q = j / (block * columns) * block + j % block;
    return p + q * a->descriptor[8];
}

static void read_file(int number, const char *suffix, void *data, size_t bytes)
{
    char name[64];
    snprintf(name, sizeof name, "%d.%s", number, suffix);
    FILE *file = fopen(name, "rb");
    if (fread(data, 1, bytes, file) != bytes)
        abort();
    fclose(file);
}

/* A matrix with the entries in a file, or with none for NULL. */
static matrix distributed(int height, int width, int number, const char *suffix)
{
    int local_rows = 0;
    for (int i = 0; i < height; i++)
        local_rows += (i / block + first_row) % rows == row;
    int lld = (local_rows ? local_rows : 1) + padding;
    matrix a = {{1, context, height, width, block, block, first_row, first_column, lld}, (size_t)lld * width, NULL};
    a.local = malloc(a.length * entry_size());
    for (size_t i = 0; i < a.length; i++)
        put(a.local, i, UNTOUCHED);
    if (!suffix)
        return a;
    double complex *whole = malloc(sizeof *whole * height * width);
    read_file(number, suffix, whole, sizeof *whole * height * width);
    for (int j = 0; j < width; j++)
        for (int i = 0; i < height; i++)
            if (place(&a, i, j) >= 0)
                put(a.local, place(&a, i, j), whole[i + (size_t)j * height]);
    free(whole);
    return a;
}

/* Append the whole matrix to the file of rank 0. Returns whether all else in the local array is untouched. */
static int collect(matrix *a, MPI_Comm comm, FILE *file)
{
    int height = a->descriptor[2], width = a->descriptor[3];
    double complex *whole = calloc((size_t)height * width, sizeof *whole);
    for (int j = 0; j < width; j++) {
        for (int i = 0; i < height; i++) {
            if (place(a, i, j) >= 0) {
                whole[i + (size_t)j * height] = get(a->local, place(a, i, j));
                put(a->local, place(a, i, j), UNTOUCHED);
            }
        }
    }
    MPI_Allreduce(MPI_IN_PLACE, whole, 2 * height * width, MPI_DOUBLE, MPI_SUM, comm);
    if (file)
        fwrite(whole, sizeof *whole, (size_t)height * width, file);
    free(whole);
    int is_intact = 1;
    for (size_t i = 0; i < a->length; i++)
        is_intact &= get(a->local, i) == UNTOUCHED;
    return is_intact;
}

#define CALL(letter)                                                                                        \
    (!strcmp(routine, "polar")                                                                              \
         ? distpolar_##letter##polar(comm, m, n, a->local, a->descriptor, sigma, sigma ? sigma + m : NULL,  \
                                     x->local, x->descriptor, y->local, y->descriptor, options, report)     \
     : !strcmp(routine, "sign")                                                                             \
         ? distpolar_##letter##sign(comm, n, a->local, a->descriptor, sigma, x->local, x->descriptor,       \
                                    options, report)                                                        \
         : distpolar_##letter##bse(comm, n, count, a->local, a->descriptor, b ? b->local : NULL,            \
                                   b ? b->descriptor : NULL, energies, x->local, x->descriptor, y->local,   \
                                   y->descriptor, options, report))

static int call(int comm, matrix *a, matrix *b, int *sigma, void *energies, matrix *x, matrix *y,
                distpolar_report *report)
{
    return type == 's' ? CALL(s) : type == 'd' ? CALL(d) : type == 'c' ? CALL(c) : CALL(z);
}

static int is_unchanged(const matrix *a, int number, const char *suffix)
{
    matrix fresh = distributed(m, n, number, suffix);
    int is_same = !memcmp(fresh.local, a->local, a->length * entry_size());
    free(fresh.local);
    return is_same;
}

static void run_case(int number, MPI_Comm comm, FILE *log)
{
    int rank, unused, is_bse = !strcmp(routine, "bse");
    MPI_Comm_rank(comm, &rank);
    int handle = Csys2blacs_handle(comm);
    context = handle;
    Cblacs_gridinit(&context, order, rows, columns);
    row = column = -1;
    if (context >= 0)
        Cblacs_gridinfo(context, &unused, &unused, &row, &column);

    int has_b = is_bse && has_second;
    matrix a = distributed(m, n, number, "a");
    matrix b = distributed(m, n, number, has_b ? "b" : NULL);
    matrix x = distributed(m, count, number, NULL);
    matrix y = distributed(n, count, number, NULL);
    int *sigma = malloc((m + n) * sizeof *sigma);
    if (has_second && !is_bse)
        read_file(number, "sigma", sigma, (m + n) * sizeof *sigma);
    double *energies = calloc(count, sizeof *energies);

    matrix given = a;
    if (fault == 1 && row == rows - 1 && column == columns - 1)
        given.descriptor[8] = 0;
    if (fault == 2 && rank == 0)
        given.descriptor[2] = m - 1;
    if (fault == 3 && rank == 0)
        given.descriptor[1] = -1;

    distpolar_report report;
    int before = state_hash();
    int status = call(MPI_Comm_c2f(comm), &given, has_b ? &b : NULL, has_second ? sigma : NULL, energies, &x, &y,
                      &report);
    int is_intact = before == state_hash() && status == report.status && is_unchanged(&a, number, "a");
    is_intact &= is_unchanged(&b, number, has_b ? "b" : NULL);

    char name[64];
    snprintf(name, sizeof name, "%d.out", number);
    FILE *file = rank == 0 ? fopen(name, "wb") : NULL;
    is_intact &= collect(&x, comm, file);
    is_intact &= collect(&y, comm, file);
    fprintf(log, "%d %d %d %d %d %.17g %.17g\n", number, status, report.not_definite, is_intact,
            resident_kilobytes(), report.residual, report.complete_below);
    for (int k = 0; k < count; k++)
        fprintf(log, " %.17g", type == 's' || type == 'c' ? ((float *)energies)[k] : energies[k]);
    fprintf(log, "\n%s\n\f\n", report.message);

    if (file)
        fclose(file);
    free(a.local), free(b.local), free(x.local), free(y.local), free(sigma), free(energies);
    if (context >= 0)
        Cblacs_gridexit(context);
    Cfree_blacs_system_handle(handle);
}

int main(int argc, char **argv)
{
    int rank;
    char name[64];
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    set_state();
    snprintf(name, sizeof name, "rank%d.log", rank);
    FILE *log = fopen(name, "w");
    FILE *cases = fopen("cases.txt", "r");
    for (int number = 0;; number++) {
        int fields = fscanf(cases, "%15s %c %1s %d %d %d %d %d %d %d %d %d %d %d %d '%255[^']'", routine, &type, order,
                            &m, &n, &count, &block, &rows, &columns, &first_row, &first_column, &padding,
                            &has_second, &first_rank, &fault, options);
        if (fields != 16)
            break;
        /* The subcommunicator also reverses the order of the ranks. */
        MPI_Comm comm = MPI_COMM_WORLD;
        if (first_rank)
            MPI_Comm_split(MPI_COMM_WORLD, rank < first_rank ? MPI_UNDEFINED : 0, -rank, &comm);
        if (comm != MPI_COMM_NULL)
            run_case(number, comm, log);
        if (first_rank && comm != MPI_COMM_NULL)
            MPI_Comm_free(&comm);
    }
    fclose(log);
    return MPI_Finalize();
}
