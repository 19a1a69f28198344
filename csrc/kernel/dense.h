/* The dense linear algebra that the rest of the kernel spends its time in.
 *
 * Matrices here are padded: a row takes hk_stride(columns) doubles, and the padding is zero.
 * So every loop runs over whole vectors, on any instruction set.
 */
#ifndef HK_DENSE_H
#define HK_DENSE_H

#include "kernel.h"

enum { HK_LINE = 8 }; /* doubles in a cache line, and in the widest vector */

typedef enum { HK_SET, HK_ADD, HK_SUBTRACT } hk_update;

/* A left factor, whose entry (i, k) is at[i * row_step + k * column_step]. */
typedef struct {
    const double *at;
    size_t row_step, column_step;
} hk_factor;

typedef struct {
    const char *name;

    /* out (=, += or -=) left right, for left rows x depth and right depth x width.
     * Rows of `right` and `out` are `stride` apart; `width` is a multiple of HK_LINE. */
    void (*multiply)(hk_update update, size_t rows, size_t depth, size_t width, size_t stride,
                     const hk_factor *left, const double *right, double *out);

    /* right = matrix^-1 right by LU with row pivoting, which leaves the pivots on the diagonal
     * of `matrix`. Returns the determinant's sign; if that is 0, `right` is unusable. */
    int (*solve)(size_t size, double *matrix, double *right);

    /* The sums of |matrix| along each row, unless `row_sums` is NULL, and down each column. */
    void (*absolute_sums)(size_t size, const double *matrix, double *row_sums,
                          double *column_sums);

    /* out = weight * in + addend, where `addend` may be NULL */
    void (*scale)(size_t count, double weight, const double *in, const double *addend,
                  double *out);

    /* centred = sample - origin; total += centred */
    void (*centre)(size_t count, const double *sample, const double *origin, double *centred,
                   double *total);
} hk_operations;

extern const hk_operations *hk_dense;

static inline size_t hk_stride(size_t columns) {
    return (columns + HK_LINE - 1) / HK_LINE * HK_LINE;
}

static inline size_t hk_area(size_t size) { return size * hk_stride(size); }

static inline size_t hk_min(size_t a, size_t b) { return a < b ? a : b; }

/* The first cache-line boundary in a workspace: at most HK_LINE doubles in. */
static inline double *hk_align(double *workspace) {
    return workspace + (hk_stride((uintptr_t)workspace / sizeof(double)) -
                        (uintptr_t)workspace / sizeof(double));
}

/* On square padded matrices. `out` is never one of the inputs. */
void hk_product(hk_update update, size_t size, const double *left, const double *right,
                double *out);
void hk_copy(size_t size, const double *matrix, double *out);
void hk_transpose(size_t size, const double *matrix, double *out);
void hk_identity(size_t size, double *out);
void hk_add_to_diagonal(size_t size, double *matrix, double value);
double hk_mean_eigenvalue(size_t size, const double *matrix);

/* The 1-norm, NaN if any entry is. `scratch` takes one padded row. */
double hk_norm(size_t size, const double *matrix, double *scratch);

/* out += left' right, for `rows` padded rows of `size` columns in each */
void hk_add_outer_products(size_t size, size_t rows, const double *left, const double *right,
                           double *out);

/* On arrays without padding: whether all values are finite; copy the lower triangle up. */
bool hk_finite(size_t count, const double *values);
void hk_mirror(size_t size, double *matrix);

#endif
