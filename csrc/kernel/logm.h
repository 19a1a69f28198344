/* The parts of the matrix logarithm. logm.c explains how they fit. All matrices are padded. */
#ifndef HK_LOGM_H
#define HK_LOGM_H

#include "dense.h"

enum {
    HK_POWERS = 8, /* the most powers that the series keeps */
    HK_GROUPS_AT_ONCE = 4, /* summed in one pass over the powers */
    HK_SERIES_MATRICES = HK_POWERS + HK_GROUPS_AT_ONCE + 2,
    HK_SCHUR_MATRICES = HK_SERIES_MATRICES + 3,
};

/* Workspace: some matrices, then rows for norms and for LAPACK. */
typedef struct {
    size_t size;
    double *matrices;
    double *rows;
} hk_scratch;

enum { HK_SCRATCH_ROWS = 72 };

static inline double *hk_matrix(hk_scratch scratch, size_t index) {
    return scratch.matrices + index * hk_area(scratch.size);
}

/* The logarithm by a series, if the spectrum is close enough to 1 for that to converge soon and
 * rounding errors grow by at most about `growth_limit`; else false. `out` may be `matrix`. */
bool hk_log_series(hk_scratch scratch, const double *matrix, double growth_limit, double *out);

/* The logarithm through the real Schur form: slower, but for any matrix that has one. */
hk_status hk_log_schur(hk_scratch scratch, const double *matrix, double *out);

#endif
