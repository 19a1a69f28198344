/* Lagged covariances over a sliding window, with nothing ever subtracted.
 *
 * Adding each new product and subtracting the oldest would keep the rounding error of every
 * sample that ever passed. Instead time is cut into blocks. A pair belongs to the block of its
 * earlier sample, and each block sums its own pairs about one of its own samples:
 *
 *          oldest                                         summed   now
 *     -------|=====|===========|===========|===========|=====|======|
 *             edge  `------- whole blocks -------------' open  edge
 *
 * A query pools the whole blocks (kept until that set changes), the open block, and the two
 * edges, which it sums afresh from the ring of samples. So no number in the answer has ever met
 * a sample from outside the window, and an offset common to the samples costs no digits.
 */
#include "window.h"

#include <string.h>

enum {
    BATCH = 16,           /* pairs summed at once: each pass over the sums serves this many */
    SHORTEST_BLOCK = 128, /* balances summing an edge against pooling the blocks */
};

/* After the blocks come two more sets of sums, both kept for reuse. */
enum { WHOLE_BLOCKS, WHOLE_WINDOW, KEPT_SETS };

static size_t round_up(size_t value, size_t step) { return (value + step - 1) / step * step; }

static hk_window layout(size_t size, size_t lag_count, size_t length) {
    hk_window window = {.size = size, .stride = hk_stride(size), .length = length,
                        .lag_count = lag_count, .slots = length + 1};
    const size_t row_bytes = window.stride * sizeof(double);
    /* Blocks lengthen with their sums, so that together they take about twice the ring. */
    window.block_length = round_up(size * lag_count / 2, BATCH);
    if (window.block_length < SHORTEST_BLOCK) window.block_length = SHORTEST_BLOCK;
    window.block_count = length / window.block_length + 1;
    window.sums_bytes = sizeof(hk_sums) + (HK_PRODUCTS + size) * row_bytes;
    window.runs_at = sizeof(hk_window) + lag_count * sizeof(size_t);
    window.ring_at = round_up(window.runs_at + window.slots * sizeof(size_t), 64);
    window.batch_at = window.ring_at + window.slots * row_bytes;
    window.sums_at = window.batch_at + 2 * BATCH * row_bytes;
    const size_t sets = window.block_count + KEPT_SETS;
    window.bytes = window.sums_at + sets * lag_count * window.sums_bytes;
    return window;
}

static hk_sums *sums_in_set(hk_window *window, size_t set, size_t lag_index) {
    const size_t place = set * window->lag_count + lag_index;
    return (hk_sums *)((char *)window + window->sums_at + place * window->sums_bytes);
}

static hk_sums *block_sums(hk_window *window, uint64_t block, size_t lag_index) {
    return sums_in_set(window, (size_t)(block % window->block_count), lag_index);
}

static hk_sums *kept_sums(hk_window *window, size_t which, size_t lag_index) {
    return sums_in_set(window, window->block_count + which, lag_index);
}

/* Scratch for the factors of outer products: BATCH rows for the left, then BATCH for the right. */
static double *batch_of(hk_window *window) { return (double *)((char *)window + window->batch_at); }

size_t hk_window_bytes(size_t size, size_t lag_count, size_t length) {
    return layout(size, lag_count, length).bytes;
}

void hk_window_init(hk_window *window, size_t size, const size_t *lags, size_t lag_count,
                    size_t length, bool whole_stacks) {
    *window = layout(size, lag_count, length);
    /* Touching every page now keeps page faults out of the pushes. */
    memset((char *)window + window->runs_at, 0, window->bytes - window->runs_at);
    memcpy(window->lags, lags, lag_count * sizeof(size_t));
    window->whole_stacks = whole_stacks;
}

void hk_window_clear(hk_window *window) {
    window->now = window->summed = 0;
    window->slot = window->run = 0;
    for (size_t which = 0; which < KEPT_SETS; which++)
        for (size_t lag_index = 0; lag_index < window->lag_count; lag_index++)
            *kept_sums(window, which, lag_index) = (hk_sums){0};
}

static void start_sums(const hk_window *window, hk_sums *sums, const double *origin) {
    memset(sums->data, 0, window->sums_bytes - sizeof(hk_sums));
    memcpy(sums->data, origin, window->stride * sizeof(double));
}

/* Add the pairs whose earlier sample has an index from `from` up to `to`. */
static void add_pairs(hk_window *window, hk_sums *sums, size_t lag, uint64_t from, uint64_t to) {
    const size_t stride = window->stride;
    double *later = batch_of(window), *earlier = later + BATCH * stride, *data = sums->data;
    while (from < to) {
        size_t rows = 0;
        for (; from < to && rows < BATCH; from++) {
            if (!hk_paired(window, from, lag)) continue;
            if (sums->pairs++ == 0) start_sums(window, sums, hk_sample(window, from));
            hk_dense->centre(stride, hk_sample(window, from), data, earlier + rows * stride,
                             data + HK_EARLIER * stride);
            hk_dense->centre(stride, hk_sample(window, from + lag), data, later + rows * stride,
                             data + HK_LATER * stride);
            rows++;
        }
        hk_add_outer_products(window->size, rows, later, earlier, data + HK_PRODUCTS * stride);
    }
}

/* Add sums with another origin. With d the step between origins and N pairs,
 *     sum (y + d)(x + d)' = sum y x' + (sum y) d' + d (sum x + N d)'. */
static void add_sums(hk_window *window, hk_sums *sums, const hk_sums *part) {
    if (part->pairs == 0) return;
    sums->pairs += part->pairs;

    const size_t stride = window->stride;
    double *left = batch_of(window), *right = left + BATCH * stride;
    double *products = sums->data + HK_PRODUCTS * stride;
    for (size_t j = 0; j < stride; j++) {
        const double step = part->data[j] - sums->data[j], moved = (double)part->pairs * step;
        left[j] = part->data[HK_LATER * stride + j];
        left[stride + j] = right[j] = step;
        right[stride + j] = part->data[HK_EARLIER * stride + j] + moved;
        sums->data[HK_LATER * stride + j] += left[j] + moved;
        sums->data[HK_EARLIER * stride + j] += right[stride + j];
    }
    hk_dense->scale(hk_area(window->size), 1, part->data + HK_PRODUCTS * stride, products,
                    products);
    hk_add_outer_products(window->size, 2, left, right, products);
}

/* Put the next batch of pairs into its block, once every lag's later samples are here. */
static void sum_batch(hk_window *window) {
    const uint64_t from = window->summed;
    const size_t span = BATCH + window->lags[window->lag_count - 1];
    /* A window too short ever to hold a batch is all edge. */
    if (window->now < from + span || span > window->length) return;
    window->summed += BATCH;
    for (size_t lag_index = 0; lag_index < window->lag_count; lag_index++) {
        hk_sums *sums = block_sums(window, from / window->block_length, lag_index);
        if (from % window->block_length == 0) sums->pairs = 0;
        add_pairs(window, sums, window->lags[lag_index], from, from + BATCH);
    }
}

static void advance(hk_window *window, bool usable) {
    window->run = usable ? hk_min(window->run + 1, window->length) : 0;
    ((size_t *)((char *)window + window->runs_at))[window->slot] = window->run;
    window->slot = window->slot + 1 == window->slots ? 0 : window->slot + 1;
    window->now++;
    sum_batch(window);
}

void hk_window_push(hk_window *window, const double *sample) {
    double *row = (double *)((char *)window + window->ring_at) + window->slot * window->stride;
    memcpy(row, sample, window->size * sizeof(double));
    advance(window, hk_finite(window->size, sample));
}

void hk_window_extend(hk_window *window, const double *samples, size_t count) {
    for (size_t k = 0; k < count; k++) hk_window_push(window, samples + k * window->size);
}

void hk_window_skip(hk_window *window, size_t count) {
    if (count >= window->length)
        hk_window_clear(window);
    else
        while (count-- > 0) advance(window, false);
}

size_t hk_window_pairs(hk_window *window, size_t lag_index) {
    const size_t block_length = window->block_length;
    size_t pairs = 0;
    for (uint64_t earlier = hk_oldest(window); earlier < window->now;) {
        if (earlier % block_length == 0 && earlier + block_length <= window->summed) {
            pairs += block_sums(window, earlier / block_length, lag_index)->pairs;
            earlier += block_length;
        } else {
            pairs += hk_paired(window, earlier++, window->lags[lag_index]);
        }
    }
    return pairs;
}

/* The mean of the earlier samples in some blocks, roughly: it only serves as an origin. */
static void blocks_mean(hk_window *window, size_t lag_index, uint64_t from, uint64_t to,
                        double *mean) {
    const size_t stride = window->stride;
    double pairs = 0;
    memset(mean, 0, stride * sizeof(double));
    for (uint64_t block = from; block < to; block++) {
        const hk_sums *part = block_sums(window, block, lag_index);
        if (part->pairs == 0) continue;
        pairs += (double)part->pairs;
        const double share = (double)part->pairs / pairs, weight = 1 / pairs;
        for (size_t j = 0; j < stride; j++)
            mean[j] += share * (part->data[j] - mean[j]) +
                       weight * part->data[HK_EARLIER * stride + j];
    }
}

static const hk_sums *whole_blocks(hk_window *window, size_t lag_index, uint64_t from,
                                   uint64_t to) {
    hk_sums *sums = kept_sums(window, WHOLE_BLOCKS, lag_index);
    if (sums->from == from && sums->to == to) return sums;
    *sums = (hk_sums){.from = from, .to = to};
    blocks_mean(window, lag_index, from, to, batch_of(window));
    start_sums(window, sums, batch_of(window));
    for (uint64_t block = from; block < to; block++)
        add_sums(window, sums, block_sums(window, block, lag_index));
    return sums;
}

const hk_sums *hk_window_sums(hk_window *window, size_t lag_index) {
    hk_sums *sums = kept_sums(window, WHOLE_WINDOW, lag_index);
    if (sums->to == window->now) return sums;
    const size_t lag = window->lags[lag_index], block_length = window->block_length;
    const uint64_t oldest = hk_oldest(window);
    const uint64_t first = (oldest + block_length - 1) / block_length;
    const uint64_t open = window->summed / block_length;
    if (first > open) {
        sums->pairs = 0;
        add_pairs(window, sums, lag, oldest, window->now);
    } else {
        memcpy(sums, whole_blocks(window, lag_index, first, open), window->sums_bytes);
        const hk_sums *latest = block_sums(window, open, lag_index);
        if (window->summed > open * block_length) {
            if (sums->pairs == 0) start_sums(window, sums, latest->data);
            add_sums(window, sums, latest);
        }
        add_pairs(window, sums, lag, oldest, first * block_length);
        add_pairs(window, sums, lag, window->summed, window->now);
    }
    sums->to = window->now;
    return sums;
}

hk_status hk_window_mean(hk_window *window, double *mean) {
    const hk_sums *sums = hk_window_sums(window, 0);
    if (sums->pairs == 0) return HK_TOO_FEW_PAIRS;
    for (size_t j = 0; j < window->size; j++)
        mean[j] = sums->data[j] + sums->data[HK_EARLIER * window->stride + j] / (double)sums->pairs;
    return HK_OK;
}

hk_status hk_window_covariance(hk_window *window, size_t lag_index, double *covariance) {
    const hk_sums *all = hk_window_sums(window, 0), *sums = hk_window_sums(window, lag_index);
    if (sums->pairs == 0) return HK_TOO_FEW_PAIRS;

    /* As in add_sums, moving to the mean. The step is formed without the mean itself, which
     * would round to the size of the samples instead of their spread. */
    const size_t size = window->size, stride = window->stride;
    const double weight = 1 / (double)sums->pairs;
    double *step = batch_of(window), *earlier = step + stride;
    for (size_t j = 0; j < size; j++) {
        step[j] = (sums->data[j] - all->data[j]) -
                  all->data[HK_EARLIER * stride + j] / (double)all->pairs;
        earlier[j] = sums->data[HK_EARLIER * stride + j] / (double)sums->pairs + step[j];
    }
    for (size_t i = 0; i < size; i++) {
        const double *products = sums->data + (HK_PRODUCTS + i) * stride;
        const double later = sums->data[HK_LATER * stride + i], own_step = step[i];
        for (size_t j = 0; j < size; j++)
            covariance[i * size + j] =
                weight * (products[j] + later * step[j]) + own_step * earlier[j];
    }
    if (lag_index == 0) hk_mirror(size, covariance);
    return HK_OK;
}
