/* The joint covariance of a stack of successive samples, from one column of its blocks.
 *
 * Let k run over the oldest samples of the whole stacks, and U(i, j) = sum x[k+i] x[k+j]'.
 * The window streams U(lag, 0). Moving one step down a diagonal moves every gap-free run of k,
 * say first ... last, on by one sample, so only its two ends change:
 *
 *     U(i+1, j+1) = U(i, j) + sum over runs of x[last+1+i] x[last+1+j]' - x[first+i] x[first+j]'
 *
 * Leaving that correction out is the Toeplitz shortcut, which biases lightly damped modes.
 */
#include <string.h>

#include "window.h"

enum { ENDS = 32 }; /* ends of runs corrected for at once */

typedef struct {
    hk_window *window;
    size_t depth;
    const double *origin; /* of every sample and sum here */
    double *offsets;      /* row i: the mean of x[k+i] */
    double *left, *right; /* ENDS rows each */
    double *block;        /* U(i, j) */
    uint64_t *ends;       /* first and last + 1 of each run, in turn */
    size_t end_count;
} stack;

size_t hk_stacked_workspace(const hk_window *window) {
    const size_t rows = window->lag_count + 2 * ENDS + window->size;
    return HK_LINE + rows * window->stride + window->length + 1;
}

static void find_ends(stack *self) {
    bool inside = false;
    for (uint64_t k = hk_oldest(self->window); k <= self->window->now; k++)
        if (hk_paired(self->window, k, 0) != inside) {
            self->ends[self->end_count++] = k;
            inside = !inside;
        }
}

/* Start a diagonal at U(lag, 0). Every lag has the same pairs, and so the same origin. */
static void start_diagonal(stack *self, size_t lag) {
    const hk_sums *sums = hk_window_sums(self->window, lag);
    hk_copy(self->window->size, sums->data + HK_PRODUCTS * self->window->stride, self->block);
}

static void step_down_diagonal(stack *self, size_t i, size_t j) {
    const hk_window *window = self->window;
    const size_t stride = window->stride;
    for (size_t done = 0; done < self->end_count; done += ENDS) {
        const size_t rows = hk_min(ENDS, self->end_count - done);
        for (size_t row = 0; row < rows; row++) {
            const uint64_t end = self->ends[done + row];
            double *left = self->left + row * stride, *right = self->right + row * stride;
            hk_dense->scale(stride, -1, self->origin, hk_sample(window, end + i), left);
            hk_dense->scale(stride, -1, self->origin, hk_sample(window, end + j), right);
            if (row % 2 == 0) hk_dense->scale(stride, -1, left, NULL, left);
        }
        hk_add_outer_products(window->size, rows, self->left, self->right, self->block);
    }
}

/* The stack lists its newest sample first, so U(i, j) with i >= j lands above the diagonal.
 * Its transpose is what is stored. */
static void store_block(const stack *self, size_t i, size_t j, double weight, double *covariance) {
    const size_t size = self->window->size, stride = self->window->stride;
    const size_t width = (self->depth + 1) * size;
    const double *later = self->offsets + i * stride, *earlier = self->offsets + j * stride;
    double *corner = covariance + (self->depth - j) * size * width + (self->depth - i) * size;
    for (size_t row = 0; row < size; row++)
        for (size_t column = 0; column < size; column++)
            corner[row * width + column] =
                weight * self->block[column * stride + row] - earlier[row] * later[column];
}

hk_status hk_stacked_moments(hk_window *window, double *mean, double *covariance,
                             double *workspace) {
    const hk_sums *oldest = hk_window_sums(window, 0);
    if (oldest->pairs == 0) return HK_TOO_FEW_PAIRS;
    const size_t size = window->size, stride = window->stride, depth = window->lag_count - 1;
    const double weight = 1 / (double)oldest->pairs;
    stack self = {.window = window, .depth = depth, .origin = oldest->data};
    self.offsets = hk_align(workspace);
    self.left = self.offsets + (depth + 1) * stride;
    self.right = self.left + ENDS * stride;
    self.block = self.right + ENDS * stride;
    self.ends = (uint64_t *)(self.block + size * stride);

    for (size_t lag = 0; lag <= depth; lag++) {
        double *offset = self.offsets + lag * stride;
        hk_dense->scale(stride, weight, hk_window_sums(window, lag)->data + HK_LATER * stride,
                        NULL, offset);
        for (size_t j = 0; j < size; j++)
            mean[(depth - lag) * size + j] = self.origin[j] + offset[j];
    }
    if (!covariance) return HK_OK;

    find_ends(&self);
    for (size_t lag = 0; lag <= depth; lag++) {
        start_diagonal(&self, lag);
        for (size_t j = 0; lag + j <= depth; j++) {
            if (j > 0) step_down_diagonal(&self, lag + j - 1, j - 1);
            store_block(&self, lag + j, j, weight, covariance);
        }
    }
    hk_mirror((depth + 1) * size, covariance);
    return HK_OK;
}
