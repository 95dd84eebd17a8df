/* distpolar for C and C++: the generalized polar decomposition, the sign function and excitations.
 *
 * The letter before a routine's name is its type, as in LAPACK. These arguments are common to all:
 *
 *   comm      MPI_Comm_c2f of a communicator that holds the process grid. All its ranks make the call.
 *   a, desca  A local array and its ScaLAPACK descriptor. Of a larger matrix, the leading part is used.
 *             The BLACS context in desca gives the grid, and is -1 on a rank outside it.
 *             A matrix whose descriptor is NULL is absent.
 *   options   Words such as "verify=full verbose", or NULL.
 *   report    It is filled on every rank. It may be NULL.
 *
 * Each routine returns the same status on all ranks. It changes no input, and no result unless it succeeds.
 */
#ifndef DISTPOLAR_H
#define DISTPOLAR_H

#ifdef __cplusplus
#include <complex>
typedef std::complex<float> distpolar_complex;
typedef std::complex<double> distpolar_double_complex;
extern "C" {
#else
typedef float _Complex distpolar_complex;
typedef double _Complex distpolar_double_complex;
#endif

enum {
    DISTPOLAR_SUCCESS = 0,   /* a verified result */
    DISTPOLAR_FAILURE = 1,   /* anything else, such as a broken installation */
    DISTPOLAR_BAD_INPUT = 2, /* an argument, an option or a matrix is not valid */
    DISTPOLAR_NO_RESULT = 3  /* no result exists, or none could be verified */
};

/* A figure that is not known is -1. */
typedef struct {
    int status;
    int not_definite; /* 1 if there is no result because the reference state is unstable, and else 0 */
    int iterations;   /* of the sign function or the polar decomposition */
    int zero_modes;   /* so many of the first energies are zero */
    double seconds;
    double residual;
    double orthogonality;
    double energy_error;   /* each energy is right to this fraction of itself */
    double complete_below; /* no state is missing below this energy */
    char message[1024];    /* why the call failed, or else any warnings; UTF-8 */
} distpolar_report;

/* polar: A = WS, where A and W are m by n, and S is n by n.
 * sigma and column_sigma hold the m and n signs of the signatures on every rank. Either may be NULL: sigma
 * for the identity, and column_sigma for sigma if A is square, and else for the identity.
 *
 * sign: W = sign A, of order n. With sigma, A must be pseudosymmetric for that signature.
 *
 * bse: the lowest `count` of the n excitations of H = [[A, B], [-conj B, -conj A]], with
 * H [X; Y] = [X; Y] diag(energies) and X^H X - Y^H Y = I. X and Y are n by count, and either may be absent.
 * Without B, they are those of A alone. Every rank gets the energies.
 */
$routines
#ifdef __cplusplus
}
#endif
#endif
