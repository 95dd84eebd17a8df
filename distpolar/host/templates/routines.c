int distpolar_${letter}polar(int comm, int m, int n, const $c_entry *a, const int *desca,
                     const int *sigma, const int *column_sigma,
                     $c_entry *w, const int *descw, $c_entry *s, const int *descs,
                     const char *options, distpolar_report *report)
{
    distpolar_call call = {
        .routine = "polar", .dtype = "$dtype", .comm = comm, .m = m, .n = n,
        .a = {a, desca}, .sigma = sigma, .column_sigma = column_sigma,
        .results = {{w, descw}, {s, descs}}, .options = options,
    };
    return distpolar_run(&call, report);
}

int distpolar_${letter}sign(int comm, int n, const $c_entry *a, const int *desca, const int *sigma,
                    $c_entry *w, const int *descw,
                    const char *options, distpolar_report *report)
{
    distpolar_call call = {
        .routine = "sign", .dtype = "$dtype", .comm = comm, .m = n, .n = n,
        .a = {a, desca}, .sigma = sigma,
        .results = {{w, descw}}, .options = options,
    };
    return distpolar_run(&call, report);
}

int distpolar_${letter}bse(int comm, int n, int count, const $c_entry *a, const int *desca,
                   const $c_entry *b, const int *descb, $c_real *energies,
                   $c_entry *x, const int *descx, $c_entry *y, const int *descy,
                   const char *options, distpolar_report *report)
{
    distpolar_call call = {
        .routine = "bse", .dtype = "$dtype", .comm = comm, .m = n, .n = n, .count = count,
        .a = {a, desca}, .b = {b, descb}, .energies = energies,
        .results = {{x, descx}, {y, descy}}, .options = options,
    };
    return distpolar_run(&call, report);
}
