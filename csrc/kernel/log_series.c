/* log A = 2 atanh Z = 2 Z (I + W/3 + W^2/5 + ...), with Z = (A + I)^-1 (A - I) and W = Z^2.
 *
 * The Cayley transform takes the right half-plane into the unit disc, so a series that converges
 * also proves that the principal logarithm exists. The polynomial is evaluated after Paterson and
 * Stockmeyer: groups of s terms from stored powers, joined by Horner's rule in W^s.
 */
#include <float.h>
#include <math.h>

#include "logm.h"

enum { MOST_GROUPS = 24 }; /* past this a square root costs less than more terms */

/* The fewest groups q of s terms that leave a remainder under rounding, or 0 if too many.
 * With t = |W^s| and h = |I| + |W| + ... + |W^(s-1)|, it is under h t^q / ((1 - t)(2 q s + 1)). */
static size_t groups_needed(size_t terms, double top_norm, double lower_norms) {
    if (!(top_norm < 1)) return 0;
    double remainder = lower_norms / (1 - top_norm);
    for (size_t groups = 1; groups <= MOST_GROUPS; groups++) {
        remainder *= top_norm;
        if (remainder <= DBL_EPSILON / 2 * (double)(2 * groups * terms + 1)) return groups;
    }
    return 0;
}

/* out = the sum of 2 W^j / (2 (first + j) + 1) over j < terms, where powers holds W, W^2 ... */
static void sum_group(size_t size, const double *powers, size_t terms, size_t first, double *out) {
    double weights[HK_POWERS];
    for (size_t j = 0; j < terms; j++) weights[j] = 2 / (double)(2 * (first + j) + 1);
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

/* |trace| / size is a lower bound on the spectral radius. */
static bool surely_diverges(size_t size, const double *power) {
    double trace = 0;
    for (size_t i = 0; i < size; i++) trace += power[i * (hk_stride(size) + 1)];
    return !(fabs(trace) < (double)size);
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

    /* One more stored power is worth its product while it saves more than one group. */
    hk_product(HK_SET, size, cayley, cayley, powers);
    double *top = powers, top_norm = hk_norm(size, top, scratch.rows), lower_norms = 1;
    size_t terms = 1, groups = 0;
    while (terms < HK_POWERS && (groups == 0 || groups > terms + 1)) {
        if (surely_diverges(size, top)) return false;
        hk_product(HK_SET, size, top, powers, top + area);
        top += area;
        terms++;
        lower_norms += top_norm;
        top_norm = hk_norm(size, top, scratch.rows);
        groups = groups_needed(terms, top_norm, lower_norms);
    }
    if (groups == 0 || !(lower_norms <= growth_limit)) return false;

    sum_group(size, powers, terms, (groups - 1) * terms, sum);
    for (size_t group = groups - 1; group-- > 0;) {
        sum_group(size, powers, terms, group * terms, next);
        hk_product(HK_ADD, size, top, sum, next);
        double *spent = sum;
        sum = next;
        next = spent;
    }
    hk_product(HK_SET, size, cayley, sum, out);
    return true;
}
