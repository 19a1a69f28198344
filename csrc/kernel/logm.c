/* The real principal logarithm. After balancing, the first of three routes that applies:
 *
 *   1. A series, for a spectrum clear of 0 and the negative axis: the usual case for a grid.
 *   2. Square roots by iteration until the series applies, each checked by squaring it.
 *   3. The real Schur form, for the rest: nearly singular, far from normal, or with eigenvalues
 *      near the negative axis.
 *
 * The first two use only products and solves, which is why they are fast.
 */
#include "logm.h"

#include <float.h>
#include <math.h>
#include <string.h>

enum { MOST_SWEEPS = 200, MOST_ITERATED_ROOTS = 4, MOST_ITERATIONS = 10 };

/* After the parts' matrices: the balanced input, its root so far, and the result. */
enum { BALANCED = HK_SCHUR_MATRICES, ROOT, RESULT, MATRICES };

/* For each state, as 1-norms overstate growth by about the size. Up to here the series is as
 * accurate as the Schur form. */
static const double GROWTH_LIMIT = 1e4;
static const double LOG_OF_2 = 0.693147180559945309417;

size_t hk_logm_workspace(size_t size) {
    return HK_LINE + MATRICES * hk_area(size) + (HK_SCRATCH_ROWS + 1) * hk_stride(size);
}

/* Replace A by D^-1 A D, so that each row weighs about as much as its column. D holds powers of
 * two, so nothing is rounded. All states move at once, each by the fourth root of its ratio:
 * half of Osborne's step, which cannot overshoot. The diagonal counts, which stops the scaling
 * where more would gain nothing. */
static void balance(hk_scratch scratch, double *matrix, double *scales) {
    const size_t size = scratch.size, stride = hk_stride(size);
    double *rows = scratch.rows, *columns = rows + stride, *steps = columns + stride;
    for (size_t i = 0; i < size; i++) scales[i] = 1;
    for (int sweep = 0; sweep < MOST_SWEEPS; sweep++) {
        bool moved = false;
        hk_dense->absolute_sums(size, matrix, rows, columns);
        for (size_t i = 0; i < size; i++) {
            steps[i] = 1;
            if (rows[i] < 8 * columns[i] && columns[i] < 8 * rows[i]) continue;
            if (!isnormal(rows[i]) || !isnormal(columns[i])) continue;
            const int exponent = ilogb(rows[i]) - ilogb(columns[i]);
            const double step = ldexp(1, (exponent + (exponent > 0 ? 1 : -1)) / 4);
            if (scales[i] * step > 0x1p500 || scales[i] * step < 0x1p-500) continue;
            steps[i] = step;
            scales[i] *= step;
            moved = true;
        }
        if (!moved) return;
        for (size_t i = 0; i < size; i++) {
            const double shrink = 1 / steps[i];
            for (size_t j = 0; j < size; j++) matrix[i * stride + j] *= steps[j] * shrink;
        }
    }
}

/* Returns det(matrix)^(1/size), or 0 unless the determinant is positive. */
static double invert(size_t size, const double *matrix, double *scratch, double *inverse) {
    hk_copy(size, matrix, scratch);
    hk_identity(size, inverse);
    if (hk_dense->solve(size, scratch, inverse) <= 0) return 0;
    double fraction = 1;
    int exponent = 0;
    for (size_t i = 0; i < size; i++) {
        int more;
        fraction = frexp(fraction * scratch[i * (hk_stride(size) + 1)], &more);
        exponent += more;
    }
    return exp2((log2(fabs(fraction)) + exponent) / (double)size);
}

/* out = (I + E)^(-1/2) by its binomial series, exact to rounding for |E| under SMALL_ERROR. */
static const double SMALL_ERROR = 2e-3;

static void inverse_root_near_identity(size_t size, const double *error, double *scratch,
                                       double *out) {
    static const double TERMS[] = {1, -1. / 2, 3. / 8, -5. / 16, 35. / 128, -63. / 256};
    hk_dense->scale(hk_area(size), TERMS[5], error, NULL, out);
    hk_add_to_diagonal(size, out, TERMS[4]);
    for (int k = 3; k > 0; k -= 2) {
        hk_product(HK_SET, size, error, out, scratch);
        hk_add_to_diagonal(size, scratch, TERMS[k]);
        hk_product(HK_SET, size, error, scratch, out);
        hk_add_to_diagonal(size, out, TERMS[k - 1]);
    }
}

/* Replace A by its square root, by the scaled product form of Denman and Beavers' iteration.
 * From Y = M = A, with g = det(M)^(1/n), it keeps Y^2 = A M while M goes to I:
 *
 *     Y <- Y (I + g M^-1) / (2 sqrt g),    M <- I / 2 + (M / g + g M^-1) / 4
 *
 * False if A is ill-conditioned, or if the root is late or fails its check. */
static bool iterate_square_root(hk_scratch scratch, double *matrix) {
    const size_t size = scratch.size, area = hk_area(size);
    double *root = hk_matrix(scratch, 0), *product = hk_matrix(scratch, 1);
    double *factor = hk_matrix(scratch, 2), *spare = hk_matrix(scratch, 3);
    const double norm = hk_norm(size, matrix, scratch.rows);
    hk_copy(size, matrix, root);
    hk_copy(size, matrix, product);
    for (int iteration = 0;; iteration++) {
        const double mean = invert(size, product, spare, factor);
        if (!(mean > 0) || iteration == MOST_ITERATIONS) return false;
        if (iteration == 0 && !(norm * hk_norm(size, factor, scratch.rows) < 1e8)) return false;
        hk_dense->scale(area, 0.25 / mean, product, NULL, product);
        hk_dense->scale(area, 0.25 * mean, factor, product, product);
        hk_add_to_diagonal(size, factor, 1 / mean);
        hk_product(HK_SET, size, root, factor, spare);
        hk_dense->scale(area, sqrt(mean) / 2, spare, NULL, root);
        hk_add_to_diagonal(size, product, -0.5); /* M - I, for now */
        if (hk_norm(size, product, scratch.rows) < SMALL_ERROR) break;
        hk_add_to_diagonal(size, product, 1);
    }
    inverse_root_near_identity(size, product, spare, factor);
    hk_copy(size, matrix, spare);
    hk_product(HK_SET, size, root, factor, matrix);
    hk_product(HK_SUBTRACT, size, matrix, matrix, spare);
    /* As small a residual as the Schur form itself would leave. */
    return hk_norm(size, spare, scratch.rows) <= (32 + 2 * (double)size) * DBL_EPSILON * norm;
}

/* Divide by a power of two if the spectrum is surely far from 1, and return its exponent.
 * The mean eigenvalue bounds the spectral radius from below, and the norm from above. */
static int normalise(hk_scratch scratch, double *matrix) {
    const double mean = fabs(hk_mean_eigenvalue(scratch.size, matrix));
    const double bound = mean > 4 ? mean : fmin(hk_norm(scratch.size, matrix, scratch.rows), 1);
    if (!isnormal(bound) || (bound > 0.25 && bound <= 4)) return 0;
    hk_dense->scale(hk_area(scratch.size), ldexp(1, -ilogb(bound)), matrix, NULL, matrix);
    return ilogb(bound);
}

static hk_status log_of_balanced(hk_scratch scratch, const double *matrix, double *out) {
    const size_t size = scratch.size;
    double *root = hk_matrix(scratch, ROOT);
    hk_copy(size, matrix, root);
    const int exponent = normalise(scratch, root);
    for (int roots = 0;; roots++) {
        if (hk_log_series(scratch, root, GROWTH_LIMIT * (double)size, out)) {
            if (roots > 0) hk_dense->scale(hk_area(size), ldexp(1, roots), out, NULL, out);
            hk_add_to_diagonal(size, out, exponent * LOG_OF_2);
            return HK_OK;
        }
        if (roots == MOST_ITERATED_ROOTS || !iterate_square_root(scratch, root))
            return hk_log_schur(scratch, matrix, out);
    }
}

hk_status hk_logm(size_t size, const double *matrix, double *logarithm, double *workspace) {
    if (!hk_finite(size * size, matrix)) return HK_NOT_FINITE;
    const size_t stride = hk_stride(size);
    hk_scratch scratch = {.size = size, .matrices = hk_align(workspace)};
    scratch.rows = hk_matrix(scratch, MATRICES);
    double *balanced = hk_matrix(scratch, BALANCED), *result = hk_matrix(scratch, RESULT);
    double *scales = scratch.rows + HK_SCRATCH_ROWS * stride;

    memset(balanced, 0, hk_area(size) * sizeof(double));
    for (size_t i = 0; i < size; i++)
        memcpy(balanced + i * stride, matrix + i * size, size * sizeof(double));
    balance(scratch, balanced, scales);
    const hk_status status = log_of_balanced(scratch, balanced, result);
    if (status != HK_OK) return status;

    double *shrinks = scratch.rows;
    for (size_t j = 0; j < size; j++) shrinks[j] = 1 / scales[j];
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j < size; j++)
            logarithm[i * size + j] = result[i * stride + j] * (scales[i] * shrinks[j]);
    return hk_finite(size * size, logarithm) ? HK_OK : HK_OUT_OF_RANGE;
}
