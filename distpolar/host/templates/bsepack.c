/* PDBSEIG and PZBSEIG, with the arguments of BSEPACK's routines of those names.
 *
 * They use the host's ScaLAPACK to check the arguments, and to find the communicator of its grid.
 */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "call.h"

void blacs_gridinfo_(const int *context, int *rows, int *columns, int *row, int *column);
void blacs_get_(const int *context, const int *what, int *value);
void chk1mat_(const int *m, const int *m_place, const int *n, const int *n_place, const int *i, const int *j,
              const int *descriptor, const int *descriptor_place, int *info);
void igamn2d_(const int *context, const char *scope, const char *topology, const int *m, const int *n, int *a,
              const int *lda, int *rows, int *columns, const int *ldia, const int *row, const int *column);

/* The places of the arguments, from which INFO is formed. Both lengths of real or integer workspace are 19. */
enum { PLACE_SOLVER = 1, PLACE_N = 2, PLACE_A = 3, PLACE_DESCA = 6, PLACE_DESCB = 10, PLACE_DESCX = 15 };
enum { PLACE_LWORK = 17, PLACE_OTHER_WORK = 19 };
/* The entries of a descriptor, counted from 1 as INFO counts them. */
enum { CTXT = 2, MB = 5, NB = 6 };
/* BSEPACK reports a negative order as -1, and a failed Cholesky factorization as -2. */
enum { INFO_NEGATIVE_ORDER = -1, INFO_NOT_DEFINITE = -2 };
/* These four bits of SOLVER say which problem is meant. The others choose one of BSEPACK's algorithms. */
enum { PROBLEM_BITS = 0xF000, WITH_COUPLING = 0, TAMM_DANCOFF = 0x1000 };
/* For this request, Fortran's BLACS_GET returns the communicator of a grid. */
enum { GRID_COMMUNICATOR = 10 };
/* A length of -1 asks for the workspace. We need none, so the answer is the shortest that Fortran allows. */
enum { QUERY = -1, WORKSPACE = 1 };

/* A matrix as ScaLAPACK passes it. i and j count from 1. */
typedef struct {
    const void *local;
    int i;
    int j;
    const int *descriptor;
} submatrix;

/* `other_work` is the shorter of the real and the integer workspace. */
typedef struct {
    const char *dtype;
    int solver;
    int n;
    submatrix a;
    submatrix b;
    double *energies;
    submatrix x;
    int work;
    int other_work;
} problem;

static int is_coupled(const problem *p)
{
    return (p->solver & PROBLEM_BITS) == WITH_COUPLING;
}

static int is_query(const problem *p)
{
    return p->work == QUERY || p->other_work == QUERY;
}

static int matrix_info(int m, int n, submatrix matrix, int descriptor_place)
{
    int order_place = PLACE_N;
    int info = 0;
    chk1mat_(&m, &order_place, &n, &order_place, &matrix.i, &matrix.j, matrix.descriptor, &descriptor_place,
             &info);
    return info;
}

/* The INFO of the first argument that is not valid on this process, or 0. */
static int local_info(const problem *p)
{
    int n = p->n;
    if (!is_coupled(p) && (p->solver & PROBLEM_BITS) != TAMM_DANCOFF)
        return -PLACE_SOLVER;
    if (n < 0)
        return INFO_NEGATIVE_ORDER;

    int info = matrix_info(n, n, p->a, PLACE_DESCA);
    if (!info && is_coupled(p))
        info = matrix_info(n, n, p->b, PLACE_DESCB);
    if (info)
        return info;
    if (p->x.descriptor[MB - 1] != p->x.descriptor[NB - 1])
        return -(100 * PLACE_DESCX + MB);
    if (p->x.descriptor[CTXT - 1] != p->a.descriptor[CTXT - 1])
        return -(100 * PLACE_DESCX + CTXT);
    info = matrix_info(is_coupled(p) ? 2 * n : n, n, p->x, PLACE_DESCX);
    if (info || is_query(p))
        return info;

    if (p->work < WORKSPACE)
        return -PLACE_LWORK;
    return p->other_work < WORKSPACE ? -PLACE_OTHER_WORK : 0;
}

/* One INFO for all processes of the grid: 0 only if all have that. */
static int agreed_info(int context, int info)
{
    int one = 1;
    int none = -1;
    int unused;
    /* IGAMN2D finds the entry of least magnitude, and gives it to all. */
    int least = info ? info : INT_MAX;
    igamn2d_(&context, "All", " ", &one, &one, &least, &one, &unused, &unused, &none, &none, &none);
    return least == INT_MAX ? 0 : least;
}

static distpolar_matrix from_row(submatrix matrix, int row)
{
    return (distpolar_matrix){matrix.local, matrix.descriptor, matrix.i - 1 + row, matrix.j - 1};
}

static int info_of(const distpolar_report *report)
{
    if (report->not_definite || report->zero_modes > 0)
        return INFO_NOT_DEFINITE;
    return report->status == DISTPOLAR_BAD_INPUT ? -PLACE_A : report->status;
}

/* Solve a problem whose arguments are valid, and return INFO. */
static int solve(const problem *p, int context, int is_first)
{
    int what = GRID_COMMUNICATOR;
    distpolar_call call = {
        .routine = "bse", .dtype = p->dtype, .m = p->n, .n = p->n, .count = p->n,
        .a = from_row(p->a, 0), .energies = p->energies, .results = {from_row(p->x, 0)},
        .options = "triangle=lower allow_negative", .site_options = getenv("DISTPOLAR_OPTIONS"),
    };
    blacs_get_(&context, &what, &call.comm);
    if (is_coupled(p)) {
        call.b = from_row(p->b, 0);
        call.results[1] = from_row(p->x, p->n);
        /* The columns of zero modes need not be eigenvectors, and INFO could not say so. */
        call.options = "triangle=lower zero_tolerance=0";
    }

    distpolar_report report;
    distpolar_run(&call, &report);
    /* INFO cannot say what is wrong with an installation, or with the options. */
    int needs_words = report.status == DISTPOLAR_FAILURE || (call.site_options && call.site_options[0]);
    if (is_first && needs_words && report.message[0])
        fprintf(stderr, "distpolar: %s\n", report.message);
    return info_of(&report);
}

static int check_and_solve(const problem *p)
{
    int context = p->a.descriptor[CTXT - 1];
    int rows, columns, row, column;
    blacs_gridinfo_(&context, &rows, &columns, &row, &column);
    if (rows == -1)
        return -(100 * PLACE_DESCA + CTXT);

    int info = local_info(p);
    if (is_query(p))
        return info;
    info = agreed_info(context, info);
    if (info || p->n == 0)
        return info;
    return solve(p, context, row == 0 && column == 0);
}

void pdbseig_(const int *solver, const int *n,
              const double *a, const int *ia, const int *ja, const int *desca,
              const double *b, const int *ib, const int *jb, const int *descb, double *lambda,
              double *x, const int *ix, const int *jx, const int *descx,
              double *work, const int *lwork, int *iwork, const int *liwork, int *info)
{
    problem p = {
        .dtype = "float64", .solver = *solver, .n = *n,
        .a = {a, *ia, *ja, desca}, .b = {b, *ib, *jb, descb}, .energies = lambda, .x = {x, *ix, *jx, descx},
        .work = *lwork, .other_work = *liwork,
    };
    *info = check_and_solve(&p);
    if (*info == 0) {
        work[0] = WORKSPACE;
        iwork[0] = WORKSPACE;
    }
}

void pzbseig_(const int *solver, const int *n,
              const double _Complex *a, const int *ia, const int *ja, const int *desca,
              const double _Complex *b, const int *ib, const int *jb, const int *descb, double *lambda,
              double _Complex *x, const int *ix, const int *jx, const int *descx,
              double _Complex *work, const int *lwork, double *rwork, const int *lrwork,
              int *iwork, const int *liwork, int *info)
{
    problem p = {
        .dtype = "complex128", .solver = *solver, .n = *n,
        .a = {a, *ia, *ja, desca}, .b = {b, *ib, *jb, descb}, .energies = lambda, .x = {x, *ix, *jx, descx},
        .work = *lwork, .other_work = *lrwork < *liwork ? *lrwork : *liwork,
    };
    *info = check_and_solve(&p);
    if (*info == 0) {
        work[0] = WORKSPACE;
        rwork[0] = WORKSPACE;
        iwork[0] = WORKSPACE;
    }
}
