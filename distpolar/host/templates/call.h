/* What the C routines pass to Python. Hosts do not see this header. */
#include "distpolar.h"

/* The part of a ScaLAPACK matrix that starts at `row` and `column`, which count from 0. */
typedef struct {
    const void *local;
    const int *descriptor;
    int row;
    int column;
} distpolar_matrix;

/* A process grid, and this rank's place in it. Outside the grid, all are -1. */
typedef struct {
    int rows;
    int columns;
    int row;
    int column;
} distpolar_place;

/* The results are W and S, W alone, or X and Y. Of `site_options`, those of the first rank count. */
typedef struct {
    const char *routine;
    const char *dtype;
    int comm;
    int m;
    int n;
    int count;
    distpolar_matrix a;
    distpolar_matrix b;
    const int *sigma;
    const int *column_sigma;
    void *energies;
    distpolar_matrix results[2];
    const char *options;
    const char *site_options;
    int has_blacs;
    distpolar_place place;
} distpolar_call;

enum { DESCRIPTOR_CTXT = 1 };

/* Start Python if need be, and serve the call. Returns its status. */
int distpolar_run(distpolar_call *call, distpolar_report *report);
