/* Builds the dense operations for each instruction set, and chooses among them at run time. */
#include "dense.h"

#include <math.h>
#include <string.h>

enum {
    CACHED_DEPTH = 112, /* so many rows of the widest strip stay in a 32 KiB cache */
    WORTH_PACKING = 64, /* rows of a product */
};

/* Part of a product, at most CACHED_DEPTH deep. */
typedef struct {
    hk_update update;
    size_t rows, depth, stride, right_stride;
    hk_factor left;
    const double *right;
    double *out;
} slab;

static const double PLACES[HK_LINE] = {0, 1, 2, 3, 4, 5, 6, 7};

/* The row with the largest entry of a column, from the diagonal down. */
static inline size_t pivot_row(size_t size, const double *matrix, size_t column) {
    const size_t stride = hk_stride(size);
    size_t best = column;
    double largest = 0;
    for (size_t i = column; i < size; i++) {
        const double entry = fabs(matrix[i * stride + column]);
        if (entry > largest) {
            largest = entry;
            best = i;
        }
    }
    return best;
}

#define PASTE(name, set) name##_##set
#define JOIN(name, set) PASTE(name, set)
#define NAMED(name) JOIN(name, SET)
#define QUOTE(set) #set
#define QUOTED(set) QUOTE(set)
#define UNROLLED _Pragma("GCC unroll 8")

/* Whatever the compiler targets by default: SSE2 on x86-64, NEON on arm64. */
#define SET portable
#define TARGET
#define LANES 2
#define TILE_ROWS 4
#define TILE_VECTORS 2
#include "dense_template.h"

#ifdef __x86_64__
#define SET avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define TILE_ROWS 4
#define TILE_VECTORS 3
#include "dense_template.h"

#define SET avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define LANES 8
#define TILE_ROWS 6
#define TILE_VECTORS 4
#include "dense_template.h"
#endif

const hk_operations *hk_dense = &operations_portable;

static const hk_operations *supported(size_t rank) {
#ifdef __x86_64__
    const bool fused = __builtin_cpu_supports("fma");
    if (fused && __builtin_cpu_supports("avx512f") && rank-- == 0) return &operations_avx512;
    if (fused && __builtin_cpu_supports("avx2") && rank-- == 0) return &operations_avx2;
#endif
    return rank == 0 ? &operations_portable : NULL;
}

const char *hk_instruction_set(size_t rank) {
    return supported(rank) ? supported(rank)->name : NULL;
}

void hk_use_instruction_set(size_t rank) {
    if (supported(rank)) hk_dense = supported(rank);
}

void hk_product(hk_update update, size_t size, const double *left, const double *right,
                double *out) {
    const size_t stride = hk_stride(size);
    hk_dense->multiply(update, size, size, stride, stride, &(hk_factor){left, stride, 1}, right,
                       out);
}

void hk_add_outer_products(size_t size, size_t rows, const double *left, const double *right,
                           double *out) {
    const size_t stride = hk_stride(size);
    hk_dense->multiply(HK_ADD, size, rows, stride, stride, &(hk_factor){left, 1, stride}, right,
                       out);
}

void hk_copy(size_t size, const double *matrix, double *out) {
    memcpy(out, matrix, hk_area(size) * sizeof(double));
}

void hk_transpose(size_t size, const double *matrix, double *out) {
    const size_t stride = hk_stride(size);
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j < stride; j++)
            out[i * stride + j] = j < size ? matrix[j * stride + i] : 0;
}

void hk_identity(size_t size, double *out) {
    memset(out, 0, hk_area(size) * sizeof(double));
    hk_add_to_diagonal(size, out, 1);
}

void hk_add_to_diagonal(size_t size, double *matrix, double value) {
    for (size_t i = 0; i < size; i++) matrix[i * (hk_stride(size) + 1)] += value;
}

double hk_mean_eigenvalue(size_t size, const double *matrix) {
    double trace = 0;
    for (size_t i = 0; i < size; i++) trace += matrix[i * (hk_stride(size) + 1)];
    return trace / (double)size;
}

double hk_norm(size_t size, const double *matrix, double *scratch) {
    double largest = 0;
    hk_dense->absolute_sums(size, matrix, NULL, scratch);
    for (size_t j = 0; j < size; j++) {
        if (isnan(scratch[j])) return NAN;
        if (scratch[j] > largest) largest = scratch[j];
    }
    return largest;
}

bool hk_finite(size_t count, const double *values) {
    /* Only an exponent of all ones carries into the sign bit. Unlike isfinite, this vectorises. */
    const uint64_t exponent = UINT64_C(0x7ff) << 52, one = UINT64_C(1) << 52;
    uint64_t carried = 0;
    for (size_t k = 0; k < count; k++) {
        uint64_t bits;
        memcpy(&bits, values + k, sizeof bits);
        carried |= (bits & exponent) + one;
    }
    return carried >> 63 == 0;
}

void hk_mirror(size_t size, double *matrix) {
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j < i; j++) matrix[j * size + i] = matrix[i * size + j];
}
