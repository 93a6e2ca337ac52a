/* The two passes over the tall matrix. kernels.py describes them, and has them in NumPy too.
   BLAS reaches a third of the memory bandwidth on shapes this thin. */
#include <string.h>

#define TILE 32   /* rows whose sums stay in registers */
#define WIDEST 64 /* columns; as in kernels.py */

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define KERNEL
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH(i) _Pragma("GCC unroll 8") for (long i = 0; i < TILE / 4; i++)
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long mask __attribute__((vector_size(32)));

/* Columns often lie a power of two apart and so share cache sets: work on a copy. */
INLINE void load(four tile[][TILE / 4], const double *columns, long stride, long width, long rows) {
    for (long j = 0; j < width; j++) {
        if (rows == TILE) EACH(i) tile[j][i] = ((const four *)(columns + j * stride))[i];
        else memcpy(memset(tile[j], 0, sizeof tile[j]), columns + j * stride, rows * sizeof(double));
        for (long i = 0; i < TILE; i += 8) __builtin_prefetch(columns + j * stride + 4 * TILE + i);
    }
}

INLINE void multiply_tile(const double *columns, long stride, long width, const double *small,
                          double *const *targets, long count, long first, long rows) {
    four tile[WIDEST][TILE / 4];
    load(tile, columns + first, stride, width, rows);
    for (long k = 0; k < count; k++) {
        four sum[TILE / 4] = {{0}};
        for (long j = 0; j < width; j++) EACH(i) sum[i] += small[k * width + j] * tile[j][i];
        if (rows == TILE) EACH(i) ((four *)(targets[k] + first))[i] = sum[i];
        else memcpy(targets[k] + first, sum, rows * sizeof(double));
    }
}

KERNEL void multiply(const double *columns, long stride, long width, long size,
                     const double *small, double *const *targets, long count) {
    long first = 0;
    for (; first + TILE <= size; first += TILE)
        multiply_tile(columns, stride, width, small, targets, count, first, TILE);
    multiply_tile(columns, stride, width, small, targets, count, first, size - first);
}

INLINE void deflate_tile(double *columns, long stride, long rank, const double *along, four *sums,
                         four *bounds, long rows) {
    four tile[WIDEST][TILE / 4], rest[TILE / 4];
    load(tile, columns, stride, rank + 1, rows);
    EACH(i) rest[i] = tile[rank][i];
    for (long j = 0; j < rank; j++) EACH(i) rest[i] -= along[j] * tile[j][i];
    EACH(i) tile[rank][i] = rest[i];
    for (long j = 0; j <= rank; j++) EACH(i) sums[j] += tile[j][i] * rest[i];
    EACH(i) {
        four square = rest[i] * rest[i];
        mask larger = (mask)(square > *bounds);
        *bounds = (four)(((mask)square & larger) | ((mask)*bounds & ~larger));
    }
    memcpy(columns + rank * stride, tile[rank], rows * sizeof(double));
}

KERNEL void deflate(double *columns, long stride, long rank, long size, long block,
                    const double *along, double *products, double *peaks) {
    for (long start = 0; start < size; start += block, peaks++) {
        four sums[WIDEST] = {{0}}, squares = {0};
        long first = start, stop = start + block < size ? start + block : size;
        for (; first + TILE <= stop; first += TILE)
            deflate_tile(columns + first, stride, rank, along, sums, &squares, TILE);
        deflate_tile(columns + first, stride, rank, along, sums, &squares, stop - first);
        for (long i = 0; i < 4; i++) {
            for (long j = 0; j <= rank; j++) products[j] += sums[j][i];
            if (squares[i] > *peaks) *peaks = squares[i];
        }
    }
}
