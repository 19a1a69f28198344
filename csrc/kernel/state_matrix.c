/* The single-lag state matrix A = log(R C^-1) / tau of an Ornstein-Uhlenbeck process. */
#include <math.h>
#include <string.h>

#include "window.h"

/* A pivot of the correlation matrix is the share of a signal's variance that those before it do
 * not explain. Under this, the share is rounding. */
static const double SMALLEST_PIVOT = 1e-12;

size_t hk_state_matrix_workspace(size_t size) {
    const size_t covariances = 2 * size * size;
    const size_t solving = HK_LINE + 3 * hk_area(size) + 2 * hk_stride(size);
    return covariances + solving + hk_logm_workspace(size);
}

hk_status hk_state_matrix(size_t size, const double *covariance, const double *lagged,
                          double lag_s, double *state_matrix, double *workspace) {
    if (!hk_finite(size * size, covariance) || !hk_finite(size * size, lagged))
        return HK_NOT_FINITE;
    const size_t stride = hk_stride(size), area = hk_area(size);
    double *correlation = hk_align(workspace), *solution = correlation + area;
    double *transition = solution + area, *spreads = transition + area;
    double *shrinks = spreads + stride, *logm_workspace = shrinks + stride;

    /* In units of each signal's spread, solve C F' = R' for the transition matrix F. */
    for (size_t i = 0; i < size; i++) {
        if (!(covariance[i * (size + 1)] > 0)) return HK_SINGULAR;
        spreads[i] = sqrt(covariance[i * (size + 1)]);
        shrinks[i] = 1 / spreads[i];
    }
    memset(correlation, 0, 2 * area * sizeof(double));
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j < size; j++) {
            correlation[i * stride + j] = covariance[i * size + j] * shrinks[i] * shrinks[j];
            solution[i * stride + j] = lagged[j * size + i] * shrinks[i] * shrinks[j];
        }
    if (hk_dense->solve(size, correlation, solution) <= 0) return HK_SINGULAR;
    for (size_t i = 0; i < size; i++) {
        if (!(fabs(correlation[i * (stride + 1)]) > SMALLEST_PIVOT)) return HK_SINGULAR;
        for (size_t j = 0; j < size; j++) transition[i * size + j] = solution[j * stride + i];
    }

    const hk_status status = hk_logm(size, transition, state_matrix, logm_workspace);
    for (size_t i = 0; status == HK_OK && i < size; i++) {
        const double weight = spreads[i] / lag_s;
        for (size_t j = 0; j < size; j++) state_matrix[i * size + j] *= weight * shrinks[j];
    }
    return status;
}

hk_status hk_push_state_matrix(hk_window *window, const double *sample, double lag_s,
                               double *state_matrix, double *workspace) {
    const size_t size = window->size;
    double *covariance = workspace, *lagged = covariance + size * size;
    hk_window_push(window, sample);
    if (hk_window_sums(window, 1)->pairs <= size) return HK_TOO_FEW_PAIRS;
    hk_window_covariance(window, 0, covariance);
    hk_window_covariance(window, 1, lagged);
    return hk_state_matrix(size, covariance, lagged, lag_s, state_matrix, lagged + size * size);
}
