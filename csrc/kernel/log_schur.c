/* The logarithm of a difficult matrix: A = Q T Q', and log A = 2^s Q log(T^(1/2^s)) Q'.
 *
 * The square roots of T are the recursive ones of Deadman, Higham and Ralha (2013). The diagonal
 * blocks of the result come from the eigenvalues directly, as Al-Mohy and Higham (2012) advise.
 * T is stored by columns, for LAPACK. A 2 x 2 block [a b; c a] has eigenvalues a +- i sqrt(-b c).
 */
#include <float.h>
#include <math.h>

#include "logm.h"

typedef void dgees_function(const char *vectors, const char *sort, void *select, const int *size,
                            double *matrix, const int *stride, int *selected, double *real,
                            double *imaginary, double *basis, const int *basis_stride,
                            double *work, const int *work_size, int *flags, int *info);
typedef void dtrsyl_function(const char *transpose_a, const char *transpose_b, const int *sign,
                             const int *rows, const int *columns, const double *a,
                             const int *a_stride, const double *b, const int *b_stride, double *c,
                             const int *c_stride, double *scale, int *info);

static dgees_function *dgees;
static dtrsyl_function *dtrsyl;

enum { MOST_ROOTS = 64 };

/* The error in T, as a share of the norm. */
static const double ROUNDING = 4 * DBL_EPSILON;

void hk_use_lapack(void *dgees_address, void *dtrsyl_address) {
    dgees = (dgees_function *)dgees_address;
    dtrsyl = (dtrsyl_function *)dtrsyl_address;
}

static double imaginary_part(const double *block, size_t stride) {
    return sqrt(fabs(block[1])) * sqrt(fabs(block[stride]));
}

static void root_of_pair(double *block, size_t stride) {
    const double real = block[0], imaginary = imaginary_part(block, stride);
    const double larger_part = sqrt(hypot(real, imaginary) / 2 + fabs(real) / 2);
    const double real_of_root = real >= 0 ? larger_part : imaginary / (2 * larger_part);
    block[0] = block[stride + 1] = real_of_root;
    block[1] /= 2 * real_of_root;
    block[stride] /= 2 * real_of_root;
}

/* [T11 T12; 0 T22] has the root [U11 U12; 0 U22] with U11 U12 + U12 U22 = T12. */
static bool triangular_root(int size, double *triangle, int stride) {
    if (size == 1) {
        triangle[0] = sqrt(triangle[0]);
        return true;
    }
    if (size == 2 && triangle[1] != 0) {
        root_of_pair(triangle, (size_t)stride);
        return true;
    }
    int upper = size / 2;
    if (triangle[(upper - 1) * stride + upper] != 0) upper++; /* do not cut a 2 x 2 block */
    const int lower = size - upper, plus = 1;
    double *corner = triangle + upper * stride, *rest = corner + upper, scale;
    if (!triangular_root(upper, triangle, stride) || !triangular_root(lower, rest, stride))
        return false;
    int perturbed;
    dtrsyl("N", "N", &plus, &upper, &lower, triangle, &stride, rest, &stride, corner, &stride,
           &scale, &perturbed);
    for (int j = 0; perturbed && j < lower; j++)
        for (int i = 0; i < upper; i++)
            if (corner[j * stride + i] != 0) return false; /* it solved some other equation */
    return scale == 1;
}

static bool on_diagonal(size_t size, const double *matrix, double value) {
    for (size_t i = 0; i < size; i++)
        if (matrix[i * (hk_stride(size) + 1)] == value) return true;
    return false;
}

static bool starts_pair(size_t size, const double *triangle, size_t i) {
    return i + 1 < size && triangle[i * (hk_stride(size) + 1) + 1] != 0;
}

/* Whether T - shift I is singular to working precision. An eigenvalue that stood alone on the
 * matrix's diagonal is exact, however small, and so is moved out of the way. */
static bool nearly_eigenvalue(hk_scratch scratch, const double *matrix, const double *triangle,
                              double norm, double shift) {
    const size_t size = scratch.size;
    double *shifted = hk_matrix(scratch, 0), *inverse = hk_matrix(scratch, 1);
    hk_transpose(size, triangle, shifted);
    for (size_t i = 0; i < size; i++) {
        double *eigenvalue = shifted + i * (hk_stride(size) + 1);
        if (starts_pair(size, triangle, i))
            i++;
        else if (on_diagonal(size, matrix, *eigenvalue))
            *eigenvalue = 2 * norm;
    }
    hk_add_to_diagonal(size, shifted, -shift);
    hk_dense->scale(hk_area(size), 1 / norm, shifted, NULL, shifted);
    hk_identity(size, inverse);
    if (hk_dense->solve(size, shifted, inverse) == 0) return true;
    return !(hk_norm(size, inverse, scratch.rows) * ROUNDING < 1);
}

/* Whether an eigenvalue is real and not positive, or is half of a pair that rounding alone
 * keeps off the negative axis. */
static bool on_negative_axis(size_t size, const double *triangle, double norm) {
    const size_t stride = hk_stride(size);
    for (size_t i = 0; i < size; i++) {
        const double *block = triangle + i * (stride + 1);
        if (starts_pair(size, triangle, i)) {
            if (block[0] < 0 && fmin(fabs(block[1]), fabs(block[stride])) <= ROUNDING * norm)
                return true;
            i++;
        } else if (block[0] <= 0) {
            return true;
        }
    }
    return false;
}

/* Rounding can split a defective negative eigenvalue into pairs well off the axis. Looking costs
 * a solve for each pair, so it is done only on the sign they give: a huge square root. */
static bool hides_negative_eigenvalue(hk_scratch scratch, const double *matrix,
                                      const double *triangle, double norm, const double *root) {
    if (hk_norm(scratch.size, root, scratch.rows) < 1e4 * sqrt(norm)) return false;
    for (size_t i = 0; i < scratch.size; i++) {
        const double real = triangle[i * (hk_stride(scratch.size) + 1)];
        if (real < 0 && starts_pair(scratch.size, triangle, i) &&
            nearly_eigenvalue(scratch, matrix, triangle, norm, real))
            return true;
    }
    return false;
}

/* `logarithm` is stored by rows. */
static void set_diagonal_blocks(size_t size, const double *triangle, double *logarithm) {
    const size_t stride = hk_stride(size);
    for (size_t i = 0; i < size; i++) {
        const double *block = triangle + i * (stride + 1);
        double *out = logarithm + i * (stride + 1);
        if (starts_pair(size, triangle, i)) {
            const double imaginary = imaginary_part(block, stride);
            const double angle = atan2(imaginary, block[0]);
            out[0] = out[stride + 1] = log(hypot(block[0], imaginary));
            out[1] = block[stride] / imaginary * angle;
            out[stride] = block[1] / imaginary * angle;
            i++;
        } else {
            out[0] = log(block[0]);
        }
    }
}

static bool decompose(hk_scratch scratch, double *triangle, double *basis) {
    const int size = (int)scratch.size, stride = (int)hk_stride(scratch.size);
    const int work_size = (HK_SCRATCH_ROWS - 2) * stride;
    double *real = scratch.rows, *imaginary = real + stride, *work = imaginary + stride;
    int selected, info;
    hk_identity(scratch.size, basis); /* for the padding, which LAPACK leaves alone */
    dgees("V", "N", NULL, &size, triangle, &stride, &selected, real, imaginary, basis, &stride,
          work, &work_size, NULL, &info);
    return info == 0;
}

hk_status hk_log_schur(hk_scratch scratch, const double *matrix, double *out) {
    const size_t size = scratch.size, stride = hk_stride(size);
    double *triangle = hk_matrix(scratch, HK_SERIES_MATRICES), *basis = triangle + hk_area(size);
    double *root = basis + hk_area(size);
    hk_transpose(size, matrix, triangle);
    if (!decompose(scratch, triangle, basis)) return HK_OUT_OF_RANGE;
    const double norm = hk_norm(size, matrix, scratch.rows);
    if (on_negative_axis(size, triangle, norm) ||
        nearly_eigenvalue(scratch, matrix, triangle, norm, 0))
        return HK_NO_REAL_LOG;

    /* Solving with a triangle is accurate whatever its condition, so growth needs no limit. */
    int roots = 0;
    hk_copy(size, triangle, root);
    hk_transpose(size, root, out);
    while (!hk_log_series(scratch, out, INFINITY, out)) {
        const bool found = triangular_root((int)size, root, (int)stride);
        if (roots == 0 && hides_negative_eigenvalue(scratch, matrix, triangle, norm, root))
            return HK_NO_REAL_LOG;
        if (!found || ++roots > MOST_ROOTS) return HK_OUT_OF_RANGE;
        hk_transpose(size, root, out);
    }
    hk_dense->scale(hk_area(size), ldexp(1, roots), out, NULL, out);
    set_diagonal_blocks(size, triangle, out);

    /* Read by rows, `basis` is Q'. */
    hk_product(HK_SET, size, out, basis, root);
    hk_dense->multiply(HK_SET, size, size, stride, stride, &(hk_factor){basis, 1, stride}, root,
                       out);
    return HK_OK;
}
