/* The operations of dense.h, written once. dense.c includes this file for each instruction
 * set, with these defined:
 *
 *   SET           its name
 *   TARGET        the attribute that lets the compiler use it
 *   LANES         doubles in a vector
 *   TILE_ROWS     the rows, and
 *   TILE_VECTORS  the vectors across, of the tile of a product that is held in registers
 */
#define VECTOR NAMED(vector)
#define BITS NAMED(bits)
#define AT(address) (((NAMED(place) *)(address))->vector)
#define INLINE TARGET static inline __attribute__((always_inline))

typedef double VECTOR __attribute__((vector_size(8 * LANES)));
typedef int64_t BITS __attribute__((vector_size(8 * LANES)));
typedef struct __attribute__((packed, may_alias)) {
    VECTOR vector;
} NAMED(place); /* a vector at any address in an array of doubles */

/* `rows` and `vectors` are constants at each call, so the loops unroll and `sum` is registers. */
INLINE void NAMED(tile)(const slab *job, size_t rows, size_t vectors, const double *left,
                        double *out) {
    const double sign = job->update == HK_SUBTRACT ? -1.0 : 1.0, *right = job->right;
    const size_t stride = job->stride;
    VECTOR sum[TILE_ROWS][TILE_VECTORS] = {0};
    if (job->update != HK_SET)
        UNROLLED for (size_t i = 0; i < rows; i++)
            UNROLLED for (size_t j = 0; j < vectors; j++)
                sum[i][j] = sign * AT(out + i * stride + j * LANES);
    for (size_t k = 0; k < job->depth; k++) {
        UNROLLED for (size_t i = 0; i < rows; i++)
            UNROLLED for (size_t j = 0; j < vectors; j++)
                sum[i][j] += left[i * job->left.row_step] * AT(right + j * LANES);
        left += job->left.column_step;
        right += job->right_stride;
    }
    UNROLLED for (size_t i = 0; i < rows; i++)
        UNROLLED for (size_t j = 0; j < vectors; j++)
            AT(out + i * stride + j * LANES) = sign * sum[i][j];
}

/* The columns from `column` of one slab, `vectors` wide. */
INLINE void NAMED(strip)(slab job, size_t vectors, size_t column) {
    job.right += column;
    /* Far-apart rows compete for the same few cache sets. Side by side, they all stay. */
    VECTOR packed[CACHED_DEPTH * TILE_VECTORS];
    if (job.rows > WORTH_PACKING && job.depth > HK_LINE) {
        for (size_t k = 0; k < job.depth; k++)
            UNROLLED for (size_t j = 0; j < vectors; j++)
                packed[k * vectors + j] = AT(job.right + k * job.stride + j * LANES);
        job.right = (const double *)packed;
        job.right_stride = vectors * LANES;
    }
    const double *left = job.left.at;
    double *out = job.out + column;
#define TILES_OF(height)                                                              \
    for (; job.rows >= height; job.rows -= height) {                                  \
        NAMED(tile)(&job, height, vectors, left, out);                                \
        left += height * job.left.row_step;                                           \
        out += height * job.stride;                                                   \
    }
    TILES_OF(TILE_ROWS) TILES_OF(2) TILES_OF(1)
#undef TILES_OF
}

TARGET static void NAMED(multiply)(hk_update update, size_t rows, size_t depth, size_t width,
                                   size_t stride, const hk_factor *left, const double *right,
                                   double *out) {
    slab job = {update, rows, 0, stride, stride, *left, right, out};
    for (; depth > 0; depth -= job.depth) {
        job.depth = hk_min(CACHED_DEPTH, depth);
        size_t j = 0;
        for (; j + TILE_VECTORS * LANES <= width; j += TILE_VECTORS * LANES)
            NAMED(strip)(job, TILE_VECTORS, j);
        for (; j + 2 * LANES <= width; j += 2 * LANES) NAMED(strip)(job, 2, j);
        if (j < width) NAMED(strip)(job, 1, j);
        job.left.at += job.depth * job.left.column_step;
        job.right += job.depth * stride;
        if (update == HK_SET) job.update = HK_ADD;
    }
}

TARGET static void NAMED(scale)(size_t count, double weight, const double *in,
                                const double *addend, double *out) {
    if (addend)
        for (size_t j = 0; j < count; j += LANES)
            AT(out + j) = weight * AT(in + j) + AT(addend + j);
    else
        for (size_t j = 0; j < count; j += LANES) AT(out + j) = weight * AT(in + j);
}

TARGET static void NAMED(centre)(size_t count, const double *sample, const double *origin,
                                 double *centred, double *total) {
    for (size_t j = 0; j < count; j += LANES) {
        const VECTOR difference = AT(sample + j) - AT(origin + j);
        AT(centred + j) = difference;
        AT(total + j) += difference;
    }
}

INLINE VECTOR NAMED(absolute)(const double *address) {
    return (VECTOR)((BITS)AT(address) & INT64_MAX);
}

TARGET static void NAMED(absolute_sums)(size_t size, const double *matrix, double *row_sums,
                                        double *column_sums) {
    const size_t stride = hk_stride(size);
    for (size_t j = 0; j < stride; j += LANES) {
        VECTOR sum = {0};
        for (size_t i = 0; i < size; i++) sum += NAMED(absolute)(matrix + i * stride + j);
        AT(column_sums + j) = sum;
    }
    for (size_t i = 0; row_sums && i < size; i++) {
        VECTOR sum = {0};
        for (size_t j = 0; j < stride; j += LANES) sum += NAMED(absolute)(matrix + i * stride + j);
        double total = 0;
        UNROLLED for (size_t lane = 0; lane < LANES; lane++) total += sum[lane];
        row_sums[i] = total;
    }
}

INLINE void NAMED(swap)(size_t count, double *one, double *other) {
    for (size_t j = 0; j < count; j += LANES) {
        const VECTOR kept = AT(one + j);
        AT(one + j) = AT(other + j);
        AT(other + j) = kept;
    }
}

/* One step of elimination within a panel of HK_LINE columns, on the `rows` under `pivot_row`.
 * Each multiplier takes the place of the entry it removes. */
INLINE void NAMED(eliminate)(size_t rows, size_t stride, size_t column, double *pivot_row) {
    const double reciprocal = 1 / pivot_row[column];
    VECTOR kept[HK_LINE / LANES], removed[HK_LINE / LANES];
    UNROLLED for (size_t v = 0; v < HK_LINE / LANES; v++) {
        const VECTOR place = AT(PLACES + v * LANES) - (double)column;
        kept[v] = (VECTOR)(place != 0);
        removed[v] = (VECTOR)(((BITS)AT(pivot_row + v * LANES) & (BITS)(place > 0)) |
                              ((BITS)((VECTOR){0} - 1) & (BITS)(place == 0)));
    }
    for (double *row = pivot_row + stride; rows > 0; rows--, row += stride) {
        const double multiplier = row[column] * reciprocal;
        UNROLLED for (size_t v = 0; v < HK_LINE / LANES; v++)
            AT(row + v * LANES) =
                (VECTOR)((BITS)AT(row + v * LANES) & (BITS)kept[v]) - multiplier * removed[v];
    }
}

/* target[r] -= matrix[r, k] target[k], for `rows` r from `row` and `depth` k from `inner` */
INLINE void NAMED(reduce)(size_t stride, const double *matrix, size_t row, size_t rows,
                          size_t inner, size_t depth, size_t width, double *target) {
    const hk_factor left = {matrix + row * stride + inner, stride, 1};
    NAMED(multiply)(HK_SUBTRACT, rows, depth, width, stride, &left, target + inner * stride,
                    target + row * stride);
}

/* Solve for the `rows` of one panel of `target`, in registers: by the unit lower triangle of the
 * panel's diagonal `block`, and below by its upper triangle. */
INLINE void NAMED(forwards)(size_t rows, size_t stride, const double *block, size_t width,
                            double *target) {
    for (size_t j = 0; j < width; j += LANES) {
        VECTOR solved[HK_LINE];
        UNROLLED for (size_t i = 0; i < HK_LINE; i++) {
            if (i >= rows) break;
            solved[i] = AT(target + i * stride + j);
            UNROLLED for (size_t k = 0; k < i; k++) solved[i] -= block[i * stride + k] * solved[k];
            AT(target + i * stride + j) = solved[i];
        }
    }
}

INLINE void NAMED(backwards)(size_t rows, size_t stride, const double *block, double *target) {
    double reciprocals[HK_LINE] = {0};
    for (size_t i = 0; i < rows; i++) reciprocals[i] = 1 / block[i * stride + i];
    for (size_t j = 0; j < stride; j += LANES) {
        VECTOR solved[HK_LINE] = {0};
        UNROLLED for (size_t done = 0; done < HK_LINE; done++) {
            const size_t i = HK_LINE - 1 - done;
            if (i >= rows) continue;
            VECTOR value = AT(target + i * stride + j);
            UNROLLED for (size_t k = HK_LINE - 1; k > i; k--)
                value -= block[i * stride + k] * solved[k];
            AT(target + i * stride + j) = solved[i] = reciprocals[i] * value;
        }
    }
}

TARGET static int NAMED(factorise)(size_t size, double *matrix, double *right) {
    const size_t stride = hk_stride(size);
    int sign = 1;
    for (size_t panel = 0; panel < size; panel += HK_LINE) {
        const size_t end = hk_min(panel + HK_LINE, size);
        for (size_t j = panel; j < end; j++) {
            const size_t pivot = pivot_row(size, matrix, j);
            if (pivot != j) {
                NAMED(swap)(stride, matrix + j * stride, matrix + pivot * stride);
                NAMED(swap)(stride, right + j * stride, right + pivot * stride);
                sign = -sign;
            }
            if (matrix[j * stride + j] == 0) return 0;
            if (matrix[j * stride + j] < 0) sign = -sign;
            NAMED(eliminate)(size - j - 1, stride, j - panel, matrix + j * stride + panel);
        }
        if (end == size) break;
        double *block = matrix + panel * (stride + 1);
        NAMED(forwards)(HK_LINE, stride, block, stride - end, block + HK_LINE);
        NAMED(reduce)(stride, matrix, end, size - end, panel, HK_LINE, stride - end, matrix + end);
    }
    return sign;
}

TARGET static int NAMED(solve)(size_t size, double *matrix, double *right) {
    const size_t stride = hk_stride(size);
    const int sign = NAMED(factorise)(size, matrix, right);
    if (sign == 0) return 0;
    for (size_t panel = 0; panel < size; panel += HK_LINE) {
        const size_t end = hk_min(panel + HK_LINE, size);
        NAMED(reduce)(stride, matrix, panel, end - panel, 0, panel, stride, right);
        NAMED(forwards)(end - panel, stride, matrix + panel * (stride + 1), stride,
                        right + panel * stride);
    }
    for (size_t next = stride; next > 0; next -= HK_LINE) {
        const size_t panel = next - HK_LINE, end = hk_min(next, size);
        NAMED(reduce)(stride, matrix, panel, end - panel, end, size - end, stride, right);
        NAMED(backwards)(end - panel, stride, matrix + panel * (stride + 1),
                         right + panel * stride);
    }
    return sign;
}

static const hk_operations NAMED(operations) = {
    .name = QUOTED(SET),
    .multiply = NAMED(multiply),
    .solve = NAMED(solve),
    .absolute_sums = NAMED(absolute_sums),
    .scale = NAMED(scale),
    .centre = NAMED(centre),
};

#undef VECTOR
#undef BITS
#undef AT
#undef INLINE
#undef SET
#undef TARGET
#undef LANES
#undef TILE_ROWS
#undef TILE_VECTORS
