/* Sliding-window lagged covariances and the real matrix logarithm.
 *
 * Nothing here allocates: the caller asks how much memory a job needs and owns it. Matrices
 * are doubles, row after row with no padding. One thread at a time may use a window or a
 * workspace. cffi reads this file too, so it holds plain declarations only.
 */
#ifndef HK_KERNEL_H
#define HK_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum {
    HK_OK,
    HK_NOT_FINITE,    /* the input holds NaN or infinity */
    HK_NO_REAL_LOG,   /* an eigenvalue is zero or negative, to working precision */
    HK_OUT_OF_RANGE,  /* the result overflows, or an iteration did not converge */
    HK_SINGULAR,      /* the covariance cannot be inverted */
    HK_TOO_FEW_PAIRS, /* the window holds too little data */
} hk_status;

/* Set-up */

/* The instruction sets this processor can run, fastest first; NULL after the last. */
const char *hk_instruction_set(size_t rank);

/* Use that one from now on. Until this is called the portable one runs. */
void hk_use_instruction_set(size_t rank);

/* Lend LAPACK's dgees and dtrsyl, with 32-bit integers. Required before any logarithm. */
void hk_use_lapack(void *dgees, void *dtrsyl);

/* Windows */

/* A window holds no pointers: a copy of its bytes, aligned to 64, is a copy of the window. */
typedef struct hk_window hk_window;

/* `lags` rise strictly from lags[0] = 0 and stay under `length`. A "lag_index" below is a
 * place in this list. */
size_t hk_window_bytes(size_t size, size_t lag_count, size_t length);

/* A pair (x[k+lag], x[k]) counts when both samples are in the window and neither is a gap.
 * With `whole_stacks`, all of x[k] ... x[k + longest lag] must be. */
void hk_window_init(hk_window *window, size_t size, const size_t *lags, size_t lag_count,
                    size_t length, bool whole_stacks);
void hk_window_clear(hk_window *window);

/* A sample that holds NaN or infinity is a gap: it takes its place in time and no other part. */
void hk_window_push(hk_window *window, const double *sample);
void hk_window_extend(hk_window *window, const double *samples, size_t count);
void hk_window_skip(hk_window *window, size_t count);

size_t hk_window_pairs(hk_window *window, size_t lag_index);

/* mean = average of x[k] over the pairs of lag 0 */
hk_status hk_window_mean(hk_window *window, double *mean);

/* covariance = average of (x[k+lag] - mean)(x[k] - mean)' over the pairs */
hk_status hk_window_covariance(hk_window *window, size_t lag_index, double *covariance);

/* For a window of whole stacks with lags 0, 1 ... p and z[k] = [x[k]; x[k-1]; ... x[k-p]]:
 * mean = average of z[k], and covariance = average of (z[k] - mean)(z[k] - mean)'.
 * `covariance` may be NULL. */
size_t hk_stacked_workspace(const hk_window *window); /* in doubles */
hk_status hk_stacked_moments(hk_window *window, double *mean, double *covariance,
                             double *workspace);

/* Logarithms */

/* logarithm = the real X with exp(X) = matrix whose eigenvalues have |imaginary part| < pi */
size_t hk_logm_workspace(size_t size); /* in doubles */
hk_status hk_logm(size_t size, const double *matrix, double *logarithm, double *workspace);

/* state_matrix = log(R C^-1) / lag_s, for R = lagged and a symmetric C = covariance */
size_t hk_state_matrix_workspace(size_t size); /* in doubles, for both functions */
hk_status hk_state_matrix(size_t size, const double *covariance, const double *lagged,
                          double lag_s, double *state_matrix, double *workspace);

/* Push a sample into a window with lags {0, lag}, and take its state matrix. */
hk_status hk_push_state_matrix(hk_window *window, const double *sample, double lag_s,
                               double *state_matrix, double *workspace);

#endif
