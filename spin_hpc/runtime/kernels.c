/* Loops for which BLAS, LAPACK and SciPy are slow on these shapes. rom/kernels.py, grid/banded.py
   and matrices/equation.py call them, and do the same work without them. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#define TILE 32   /* rows whose sums stay in registers */
#define RUN 8192  /* rows whose sums stay in the cache */
#define FEW 2
#define WIDEST 64 /* columns; as in kernels.py */

#define EACH(i) _Pragma("GCC unroll 8") for (long i = 0; i < TILE / 4; i++)
typedef long long mask __attribute__((vector_size(32)));

/* Columns often lie a power of two apart and so share cache sets: work on a copy. */
INLINE void load(four tile[][TILE / 4], const double *columns, long stride, long width, long rows) {
    for (long j = 0; j < width; j++) {
        if (rows == TILE) EACH(i) tile[j][i] = ((const four *)(columns + j * stride))[i];
        else
            memcpy(memset(tile[j], 0, sizeof tile[j]), columns + j * stride, rows * sizeof(double));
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

/* For a few targets the memory is the limit, and that prefers long runs of a few columns. */
INLINE void multiply_run(const double *columns, long stride, long width, const double *small,
                         double *const *targets, long count, long first) {
    double sums[FEW][RUN];
    memset(sums, 0, count * sizeof sums[0]);
    for (long j = 0; j < width; j += 4) {
        const double *c[4];
        double a[FEW][4];
        for (long n = 0; n < 4; n++) {
            c[n] = columns + first + (j + n < width ? j + n : j) * stride;
            for (long k = 0; k < count; k++) a[k][n] = j + n < width ? small[k * width + j + n] : 0;
        }
        for (long i = 0; i < RUN; i++)
            for (long k = 0; k < count; k++)
                sums[k][i] += a[k][0] * c[0][i] + a[k][1] * c[1][i] + a[k][2] * c[2][i] +
                              a[k][3] * c[3][i];
    }
    for (long k = 0; k < count; k++) memcpy(targets[k] + first, sums[k], sizeof sums[0]);
}

KERNEL void multiply(const double *columns, long stride, long width, long size,
                     const double *small, double *const *targets, long count) {
    long first = 0;
    for (; count && count <= FEW && first + RUN <= size; first += RUN) {
        if (count == 1) multiply_run(columns, stride, width, small, targets, 1, first);
        else multiply_run(columns, stride, width, small, targets, FEW, first);
    }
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

/* Eliminate without pivoting, from both ends at once: the two chains of divisions overlap.
   Returns whether that was stable, which it is unless a diagonal entry was swamped. */
KERNEL int tridiagonal(const double *lower, const double *diagonal, const double *upper,
                       const double *rhs, double *x, double *ratios, long size) {
    long middle = size / 2, swamped = 0;
    double top_ratio = 0, top = 0, bottom_ratio = 0, bottom = 0;
    for (long i = 0, j = size - 1; i < middle; i++, j--) {
        double fill = lower[i] * top_ratio, pivot = diagonal[i] - fill;
        swamped |= !(fabs(fill) <= 4 * fabs(diagonal[i]));
        ratios[i] = top_ratio = upper[i] / pivot;
        x[i] = top = (rhs[i] - lower[i] * top) / pivot;
        if (j == middle) break;
        fill = upper[j] * bottom_ratio, pivot = diagonal[j] - fill;
        swamped |= !(fabs(fill) <= 4 * fabs(diagonal[j]));
        ratios[j] = bottom_ratio = lower[j] / pivot;
        x[j] = bottom = (rhs[j] - upper[j] * bottom) / pivot;
    }
    double above = lower[middle] * top_ratio, below = upper[middle] * bottom_ratio;
    swamped |= !(fabs(above) + fabs(below) <= 4 * fabs(diagonal[middle]));
    double centre = rhs[middle] - lower[middle] * top - upper[middle] * bottom;
    x[middle] = top = bottom = centre / (diagonal[middle] - above - below);
    for (long i = middle - 1, j = middle + 1; i >= 0; i--, j++) {
        x[i] = top = x[i] - ratios[i] * top;
        if (j < size) x[j] = bottom = x[j] - ratios[j] * bottom;
    }
    return !swamped && isfinite(top + bottom);
}

/* K += S diag(slopes) G, all in CSR, where K's pattern holds the product's. `work` is zero. */
KERNEL void add_product(long rows, const int *s_start, const int *s_column, const double *s,
                        const double *slopes, const int *g_start, const int *g_column,
                        const double *g, const int *k_start, const int *k_column, double *k,
                        double *work) {
    for (long i = 0; i < rows; i++) {
        if (s_start[i] == s_start[i + 1]) continue;
        for (int at = s_start[i]; at < s_start[i + 1]; at++) {
            int q = s_column[at];
            double factor = s[at] * slopes[q];
            for (int e = g_start[q]; e < g_start[q + 1]; e++) work[g_column[e]] += factor * g[e];
        }
        for (int e = k_start[i]; e < k_start[i + 1]; e++) {
            k[e] += work[k_column[e]];
            work[k_column[e]] = 0;
        }
    }
}

/* Of one row's products, so many groups of four columns and single ones. */
INLINE void block_row(long from, long to, const int *column, const double *value,
                      const double *block, long width, double *out, long fours, long ones) {
    four sums[4] = {{0}};
    double rests[3] = {0};
    for (long at = from; at < to; at++) {
        const double *row = block + column[at] * width;
        for (long k = 0; k < fours; k++) sums[k] += value[at] * ((const four *)row)[k];
        for (long k = 0; k < ones; k++) rests[k] += value[at] * row[4 * fours + k];
    }
    for (long k = 0; k < fours; k++) ((four *)out)[k] = sums[k];
    for (long k = 0; k < ones; k++) out[4 * fours + k] = rests[k];
}

/* out = A block, for A in CSR and a block of `width` columns that is stored by rows. */
KERNEL void block_product(long rows, const int *start, const int *column, const double *value,
                          const double *block, long width, double *out) {
#define ROW(fours, ones) block_row(start[i], start[i + 1], column, value, block + j, width, \
                                   out + i * width + j, fours, ones)
    for (long i = 0; i < rows; i++) {
        long j = 0;
        for (; j + 16 <= width; j += 16) ROW(4, 0);
        for (; j + 8 <= width; j += 8) ROW(2, 0);
        switch (width - j) {
            case 1: ROW(0, 1); break;
            case 2: ROW(0, 2); break;
            case 3: ROW(0, 3); break;
            case 4: ROW(1, 0); break;
            case 5: ROW(1, 1); break;
            case 6: ROW(1, 2); break;
            case 7: ROW(1, 3); break;
        }
    }
}
