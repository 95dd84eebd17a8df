int distpolar_${letter}polar(int comm, int m, int n, const $c_entry *a, const int *desca,
                     const int *sigma, const int *column_sigma,
                     $c_entry *w, const int *descw, $c_entry *s, const int *descs,
                     const char *options, distpolar_report *report);
int distpolar_${letter}sign(int comm, int n, const $c_entry *a, const int *desca, const int *sigma,
                    $c_entry *w, const int *descw,
                    const char *options, distpolar_report *report);
int distpolar_${letter}bse(int comm, int n, int count, const $c_entry *a, const int *desca,
                   const $c_entry *b, const int *descb, $c_real *energies,
                   $c_entry *x, const int *descx, $c_entry *y, const int *descy,
                   const char *options, distpolar_report *report);
