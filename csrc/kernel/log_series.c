/* log A = 2 atanh Z = 2 Z f(W), with Z = (A + I)^-1 (A - I), W = Z^2, f(w) = 1 + w/3 + w^2/5 ...
 *
 * This takes the closed negative axis, where there is no logarithm, to w >= 1, and the unit
 * circle, near which a grid's modes lie, to w <= 0. So f is expanded not about 0 but about a
 * centre c amid the spectrum of W, in powers of V = (W - c I) / (1 - c). That halves the terms,
 * and a series that converges still proves that the principal logarithm exists.
 *
 * Modes past a quarter turn spread W too far for that. Then the variable is
 * V = (I - W + g I)^-1 (I - W - g I), which costs one more solve. It takes the whole half-plane
 * Re w < 1 into the unit disc, so convergence proves the same.
 *
 * The polynomial is evaluated after Paterson and Stockmeyer: groups of s terms from stored
 * powers, joined by Horner's rule in V^s.
 */
#include <float.h>
#include <math.h>

#include "logm.h"

enum { MOST_GROUPS = 20 }; /* past this a square root costs less than more terms */
enum { MOST_TERMS = MOST_GROUPS * HK_POWERS };

static const double WIDE_CENTRE = -0.4; /* from here on, the terms saved pay for the solve */
/* A spectrum that needs more has too many terms anyway. It bounds the coefficients' run-in. */
static const double LARGEST_PIVOT = 8;
enum { LONGEST_RUN_IN = 160 }; /* ((8 - 1) / (8 + 1))^160 is under rounding */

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
    return fmin(mean + copysign(spread / 2, mean), 0.4);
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

/* g, from the spectral radius r of W by a few steps of the power method. The best for undamped
 * modes is sqrt(1 + r); damping turns them off the axis, and asks for more. A poor choice costs
 * only time. `rows` takes two padded rows. */
static double choose_pivot(size_t size, const double *square, double *rows) {
    const size_t stride = hk_stride(size);
    double *vector = rows, *next = rows + stride, energies[7];
    for (size_t j = 0; j < size; j++) vector[j] = 1;
    for (int step = 0; step < 7; step++) {
        hk_dense->multiply(HK_SET, 1, size, stride, stride, &(hk_factor){vector, 0, 1}, square,
                           next);
        energies[step] = 0;
        for (size_t j = 0; j < size; j++) energies[step] += next[j] * next[j];
        double *spent = vector;
        vector = next;
        next = spent;
    }
    const double radius = sqrt(sqrt(sqrt(energies[6] / energies[2])));
    return fmin(1 + 0.4 * radius, LARGEST_PIVOT);
}

/* Twice the coefficients a[k] = b[k] - b[k-1] of f in the wide V. The same equation for f gives
 *     -(g + 1) k b[k-1] + (2k + 1) b[k] + (g - 1)(k + 1) b[k+1] = (-1)^k.
 * That is tridiagonal, and the error of cutting it off shrinks by (g - 1) / (g + 1) a step. */
static void wide_coefficients(double pivot, size_t count, double *coefficients) {
    size_t end = count;
    for (double error = 1; error > DBL_EPSILON; end++) error *= (pivot - 1) / (pivot + 1);
    /* b[k] = rest[k] - tied[k] b[k+1] */
    double rest[MOST_TERMS + LONGEST_RUN_IN], tied[MOST_TERMS + LONGEST_RUN_IN];
    rest[0] = 1;
    tied[0] = pivot - 1;
    for (size_t k = 1; k < end; k++) {
        const double below = (pivot + 1) * (double)k;
        const double reciprocal = 1 / ((double)(2 * k + 1) + below * tied[k - 1]);
        rest[k] = ((k % 2 ? -1 : 1) + below * rest[k - 1]) * reciprocal;
        tied[k] = (pivot - 1) * (double)(k + 1) * reciprocal;
    }
    double later = 0;
    for (size_t k = end; k-- > 0;) {
        const double value = rest[k] - tied[k] * later;
        if (k + 1 < count) coefficients[k + 1] = 2 * (later - value);
        later = value;
    }
    coefficients[0] = 2 * later;
}

/* The fewest groups q of s terms that leave a remainder under rounding, or 0 if too many.
 * With t = |V^s| and h = |I| + |V| + ... + |V^(s-1)|, the remainder is under
 * 2 h t^q / ((1 - t)(2 q s + 1)), because no a[k] exceeds 2 / (2k + 1). In the wide V they
 * tend to half of that. */
static size_t groups_needed(size_t terms, double top_norm, double lower_norms) {
    if (!(top_norm < 1)) return 0;
    double remainder = lower_norms / (1 - top_norm);
    for (size_t groups = 1; groups <= MOST_GROUPS; groups++) {
        remainder *= top_norm;
        if (remainder <= DBL_EPSILON / 2 * (double)(2 * groups * terms + 1)) return groups;
    }
    return 0;
}

/* For each of `groups` rows of weights, the sum of weights[j] V^j over j < terms, where `powers`
 * holds V, V^2 ... */
static void sum_groups(size_t size, const double *powers, size_t groups, size_t terms,
                       const double *weights, double *sums) {
    const size_t area = hk_area(size);
    /* Seen as one long row each, the powers are the right factor of a product. */
    hk_dense->multiply(HK_SET, groups, terms - 1, area, area, &(hk_factor){weights + 1, terms, 1},
                       powers, sums);
    for (size_t group = 0; group < groups; group++)
        hk_add_to_diagonal(size, sums + group * area, weights[group * terms]);
}

static bool cayley_transform(size_t size, const double *matrix, double *scratch, double *out) {
    hk_copy(size, matrix, scratch);
    hk_add_to_diagonal(size, scratch, 1);
    hk_copy(size, matrix, out);
    hk_add_to_diagonal(size, out, -1);
    return hk_dense->solve(size, scratch, out) > 0;
}

/* Replace W by the wide V. */
static bool widen(size_t size, double pivot, double *scratch, double *square) {
    hk_copy(size, square, scratch);
    hk_add_to_diagonal(size, scratch, -1 - pivot);
    hk_add_to_diagonal(size, square, pivot - 1);
    return hk_dense->solve(size, scratch, square) != 0;
}

bool hk_log_series(hk_scratch scratch, const double *matrix, double growth_limit, double *out) {
    const size_t size = scratch.size, area = hk_area(size);
    double *cayley = hk_matrix(scratch, 0), *spare = hk_matrix(scratch, 1);
    double *sums = hk_matrix(scratch, 2), *powers = hk_matrix(scratch, 2 + HK_GROUPS_AT_ONCE);
    if (!cayley_transform(size, matrix, spare, cayley)) return false;
    /* About the condition number of A + I, whose inverse is (I - Z) / 2. */
    const double condition =
        (1 + hk_norm(size, matrix, scratch.rows)) * (1 + hk_norm(size, cayley, scratch.rows)) / 2;
    if (!(condition <= growth_limit)) return false;

    hk_product(HK_SET, size, cayley, cayley, powers);
    const double centre = choose_centre(size, powers);
    const bool wide = centre < WIDE_CENTRE;
    const double pivot = wide ? choose_pivot(size, powers, scratch.rows) : 0;
    if (wide) {
        growth_limit /= hk_norm(size, powers, scratch.rows); /* the solve's share of it */
        if (!widen(size, pivot, spare, powers)) return false;
    } else {
        hk_add_to_diagonal(size, powers, -centre);
        hk_dense->scale(area, 1 / (1 - centre), powers, NULL, powers);
    }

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

    double coefficients[MOST_TERMS];
    if (wide)
        wide_coefficients(pivot, groups * terms, coefficients);
    else
        taylor_coefficients(centre, groups * terms, coefficients);
    const double *higher = NULL; /* the value of all groups so far */
    while (groups > 0) {
        const size_t count = hk_min(groups, HK_GROUPS_AT_ONCE);
        groups -= count;
        if (higher) {
            hk_copy(size, higher, spare);
            higher = spare;
        }
        sum_groups(size, powers, count, terms, coefficients + groups * terms, sums);
        for (size_t group = count; group-- > 0; higher = sums + group * area)
            if (higher) hk_product(HK_ADD, size, top, higher, sums + group * area);
    }
    hk_product(HK_SET, size, cayley, higher, out);
    return true;
}
