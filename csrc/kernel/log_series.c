/* log A = 2 atanh Z = 2 Z f(W), with Z = (A + I)^-1 (A - I), W = Z^2, f(w) = 1 + w/3 + w^2/5 ...
 *
 * This takes the closed negative axis, where there is no logarithm, to w >= 1, and the unit
 * circle, near which a grid's modes lie, to w <= 0. So f is expanded not about 0 but about a
 * centre c amid the spectrum of W, in powers of V = (W - c I) / (1 - c). That halves the terms,
 * and a series that converges still proves that the principal logarithm exists.
 *
 * The polynomial is evaluated after Paterson and Stockmeyer: groups of s terms from stored
 * powers, joined by Horner's rule in V^s.
 */
#include <float.h>
#include <math.h>

#include "logm.h"

enum { MOST_GROUPS = 20 }; /* past this a square root costs less than more terms */

/* The mean eigenvalue of W, moved outwards by half their spread, as they crowd towards 0.
 * A poor choice costs only time. */
static double choose_centre(size_t size, const double *square) {
    const size_t stride = hk_stride(size);
    const double mean = hk_mean_eigenvalue(size, square);
    double mean_square = 0;
    for (size_t i = 0; i < size; i++) {
        double crossed = 0;
        for (size_t j = 0; j < i; j++) crossed += square[i * stride + j] * square[j * stride + i];
        const double diagonal = square[i * (stride + 1)];
        mean_square += (diagonal * diagonal + 2 * crossed) / (double)size;
    }
    const double spread = sqrt(fmax(mean_square - mean * mean, 0));
    return fmin(fmax(mean + copysign(spread / 2, mean), -8), 0.4);
}

/* Twice the Taylor coefficients a[k] of f in V. From 2 w f' + f = 1 / (1 - w),
 *     (2k + 1)(1 - c) a[k] = 1 - 2 c (k + 1) a[k+1].
 * Run backwards, that shrinks the error of any start by c / (1 - c) a step. */
static void taylor_coefficients(double centre, size_t count, double *coefficients) {
    size_t start = count;
    for (double error = 1; error > DBL_EPSILON; start++) error *= fabs(centre) / (1 - centre);
    double coefficient = 0;
    for (size_t k = start; k-- > 0;) {
        const double reciprocal = 1 / ((double)(2 * k + 1) * (1 - centre));
        coefficient = reciprocal - 2 * centre * (double)(k + 1) * reciprocal * coefficient;
        if (k < count) coefficients[k] = 2 * coefficient;
    }
}

/* The fewest groups q of s terms that leave a remainder under rounding, or 0 if too many.
 * With t = |V^s| and h = |I| + |V| + ... + |V^(s-1)|, the remainder is under
 * 2 h t^q / ((1 - t)(2 q s + 1)), because no a[k] exceeds 2 / (2k + 1). */
static size_t groups_needed(size_t terms, double top_norm, double lower_norms) {
    if (!(top_norm < 1)) return 0;
    double remainder = lower_norms / (1 - top_norm);
    for (size_t groups = 1; groups <= MOST_GROUPS; groups++) {
        remainder *= top_norm;
        if (remainder <= DBL_EPSILON / 2 * (double)(2 * groups * terms + 1)) return groups;
    }
    return 0;
}

/* out = the sum of weights[j] V^j over j < terms, where `powers` holds V, V^2 ... */
static void sum_group(size_t size, const double *powers, size_t terms, const double *weights,
                      double *out) {
    /* Seen as one long row each, the powers are the right factor of a product. */
    hk_dense->multiply(HK_SET, 1, terms - 1, hk_area(size), hk_area(size),
                       &(hk_factor){weights + 1, 0, 1}, powers, out);
    hk_add_to_diagonal(size, out, weights[0]);
}

static bool cayley_transform(size_t size, const double *matrix, double *scratch, double *out) {
    hk_copy(size, matrix, scratch);
    hk_add_to_diagonal(size, scratch, 1);
    hk_copy(size, matrix, out);
    hk_add_to_diagonal(size, out, -1);
    return hk_dense->solve(size, scratch, out) > 0;
}

bool hk_log_series(hk_scratch scratch, const double *matrix, double growth_limit, double *out) {
    const size_t size = scratch.size, area = hk_area(size);
    double *cayley = hk_matrix(scratch, 0), *sum = hk_matrix(scratch, 1);
    double *next = hk_matrix(scratch, 2), *powers = hk_matrix(scratch, 3);
    if (!cayley_transform(size, matrix, sum, cayley)) return false;
    /* About the condition number of A + I, whose inverse is (I - Z) / 2. */
    const double condition =
        (1 + hk_norm(size, matrix, scratch.rows)) * (1 + hk_norm(size, cayley, scratch.rows)) / 2;
    if (!(condition <= growth_limit)) return false;

    hk_product(HK_SET, size, cayley, cayley, powers);
    const double centre = choose_centre(size, powers);
    hk_add_to_diagonal(size, powers, -centre);
    hk_dense->scale(area, 1 / (1 - centre), powers, NULL, powers);

    /* One more stored power is worth its product while it saves more than one group. */
    double *top = powers, top_norm = hk_norm(size, top, scratch.rows), lower_norms = 1;
    size_t terms = 1, groups = 0;
    while (terms < HK_POWERS && (groups == 0 || groups > terms + 1)) {
        if (!(fabs(hk_mean_eigenvalue(size, top)) < 1)) return false; /* it surely diverges */
        hk_product(HK_SET, size, top, powers, top + area);
        top += area;
        terms++;
        lower_norms += top_norm;
        top_norm = hk_norm(size, top, scratch.rows);
        groups = groups_needed(terms, top_norm, lower_norms);
    }
    if (groups == 0 || !(lower_norms <= growth_limit)) return false;

    double coefficients[MOST_GROUPS * HK_POWERS];
    taylor_coefficients(centre, groups * terms, coefficients);
    sum_group(size, powers, terms, coefficients + (groups - 1) * terms, sum);
    for (size_t group = groups - 1; group-- > 0;) {
        sum_group(size, powers, terms, coefficients + group * terms, next);
        hk_product(HK_ADD, size, top, sum, next);
        double *spent = sum;
        sum = next;
        next = spent;
    }
    hk_product(HK_SET, size, cayley, sum, out);
    return true;
}
