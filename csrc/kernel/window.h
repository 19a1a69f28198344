/* A window's insides, shared by the files that read it. window.c explains the method. */
#ifndef HK_WINDOW_H
#define HK_WINDOW_H

#include "dense.h"

/* Sums over some pairs (later, earlier) of one lag, each sample taken from a common origin.
 * The rows of `data` are named below. With no pairs, `data` means nothing. */
typedef struct {
    size_t pairs;
    uint64_t from, to; /* sums kept for reuse note here what they cover */
    _Alignas(64) double data[];
} hk_sums;

enum {
    HK_ORIGIN,
    HK_EARLIER,  /* sum of earlier - origin */
    HK_LATER,    /* sum of later - origin */
    HK_PRODUCTS, /* sum of (later - origin)(earlier - origin)', `size` rows */
};

struct hk_window {
    size_t size, stride, length, lag_count;
    bool whole_stacks;
    size_t slots;                                /* in the ring of samples: length + 1 */
    size_t block_length, block_count;            /* of the ring of blocks */
    size_t runs_at, ring_at, batch_at, sums_at;  /* offsets in bytes from this structure */
    size_t sums_bytes, bytes;

    uint64_t now;    /* the index of the next sample */
    uint64_t summed; /* pairs whose earlier sample comes before this index are in blocks */
    size_t slot;     /* now % slots */
    size_t run;      /* samples since the last gap, up to `length` */
    size_t lags[];
};

static inline uint64_t hk_oldest(const hk_window *window) {
    return window->now > window->length ? window->now - window->length : 0;
}

/* Where the ring holds a sample; `index` must be in the window. */
static inline size_t hk_slot(const hk_window *window, uint64_t index) {
    const size_t age = (size_t)(window->now - index);
    return window->slot >= age ? window->slot - age : window->slot + window->slots - age;
}

static inline const double *hk_sample(const hk_window *window, uint64_t index) {
    const double *ring = (const double *)((const char *)window + window->ring_at);
    return ring + hk_slot(window, index) * window->stride;
}

/* The length of the gap-free run that ends at a sample: 0 for a gap and for the future. */
static inline size_t hk_run(const hk_window *window, uint64_t index) {
    const size_t *runs = (const size_t *)((const char *)window + window->runs_at);
    return index < window->now ? runs[hk_slot(window, index)] : 0;
}

/* Whether (x[earlier + lag], x[earlier]) counts, for an `earlier` that is in the window. */
static inline bool hk_paired(const hk_window *window, uint64_t earlier, size_t lag) {
    const size_t longest = window->lags[window->lag_count - 1];
    if (window->whole_stacks) return hk_run(window, earlier + longest) > longest;
    return hk_run(window, earlier) > 0 && hk_run(window, earlier + lag) > 0;
}

/* The sums over every pair of one lag in the window, valid until the next sample. */
const hk_sums *hk_window_sums(hk_window *window, size_t lag_index);

#endif
