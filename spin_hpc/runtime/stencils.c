/* A matrix that is kept as one array for each offset of its stencil: its product with a vector, a
   Gauss-Seidel sweep, and the transfers of multigrid. grid/levels.py fills in the structures. */
#include <math.h>

#include "kernels.h"

typedef struct { double *at; long row, plane, field; } Array;
/* Row f has the entry c against `field` at the point (x, y, z) further on. Unless it `varies`, the
   first line of c stands for all. */
typedef struct { const double *c; long field, x, y, z, varies; } Term;
/* A row's terms are in this order. Term `starts[f * KINDS + kind]` is the first of a kind. */
enum { ROWS_BEHIND, BEHIND, OWN, AHEAD, ROWS_AHEAD, KINDS };
typedef struct {
    long nx, ny, nz, fields;
    const Term *terms;
    const long *starts;
    double *inverse; /* [f, g, z, y, x] of each point's own block */
    double *work;    /* fields + 1 lines along x, and then 2 fields² + fields values */
} Level;

#define AT(a, f) ((a)->at + (f) * (a)->field + z * (a)->plane + y * (a)->row)
#define NEAR(a, term) (AT(a, (term).field) + (term).z * (a)->plane + (term).y * (a)->row + (term).x)
#define LINE(term) ((term).c + (term).varies * line)
#define MOST 5 /* products that are summed in one pass */

INLINE void sum_some(long n, int count, const double *const *a, const double *const *b,
                     const double *start, double sign, double *out) {
#pragma GCC ivdep
    for (long i = 0; i < n; i++) {
        double sum = 0;
#pragma GCC unroll 5
        for (int k = 0; k < count; k++) sum += a[k][i] * b[k][i];
        out[i] = start ? start[i] + sign * sum : sign * sum;
    }
}

/* out = start + sign * (these terms times v), along one line. No start is zero. */
KERNEL static void sum_line(const Level *level, long first, long last, long y, long z,
                            const Array *v, const double *start, double sign, double *out) {
    const long n = level->nx, line = (z * level->ny + y) * n;
    do {
        const double *a[MOST], *b[MOST];
        int count = last - first < MOST ? last - first : MOST;
        for (int k = 0; k < count; k++, first++)
            a[k] = LINE(level->terms[first]), b[k] = NEAR(v, level->terms[first]);
#define CASE(count) \
    case count: \
        if (start) sum_some(n, count, a, b, start, sign, out); \
        else sum_some(n, count, a, b, 0, sign, out); \
        break;
        switch (count) { CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) }
        start = out;
    } while (first < last);
}

/* out = A v, or with b, b - A v. */
void stencil_product(const Level *level, const Array *v, const Array *b, const Array *out) {
    for (long z = 0; z < level->nz; z++)
        for (long y = 0; y < level->ny; y++)
            for (long f = 0; f < level->fields; f++)
                sum_line(level, level->starts[f * KINDS], level->starts[(f + 1) * KINDS], y, z, v,
                         b ? AT(b, f) : 0, b ? -1 : 1, AT(out, f));
}

/* Gauss-Jordan on [block, identity], with each column's largest entry as its pivot. */
INLINE void invert_block(long n, double *rows) {
    for (long k = 0; k < n; k++) {
        long best = k;
        for (long f = k + 1; f < n; f++)
            if (fabs(rows[2 * n * f + k]) > fabs(rows[2 * n * best + k])) best = f;
        double *own = rows + 2 * n * k, *other = rows + 2 * n * best, scale = 1 / other[k];
        for (long g = 0; g < 2 * n; g++) {
            double entry = other[g] * scale;
            other[g] = own[g], own[g] = entry;
        }
        for (long f = 0; f < n; f++) {
            double factor = f == k ? 0 : rows[2 * n * f + k];
            for (long g = 0; factor && g < 2 * n; g++) rows[2 * n * f + g] -= factor * own[g];
        }
    }
}

INLINE void invert_all(const Level *level, long n) {
    const long points = level->nx * level->ny * level->nz;
    double *rows = level->work;
    for (long i = 0; i < points; i++) {
        for (long f = 0; f < n; f++) {
            for (long g = 0; g < 2 * n; g++) rows[2 * n * f + g] = g == n + f;
            for (long k = level->starts[f * KINDS + OWN]; k < level->starts[f * KINDS + AHEAD]; k++)
                rows[2 * n * f + level->terms[k].field] = level->terms[k].c[i];
        }
        invert_block(n, rows);
        for (long f = 0; f < n; f++)
            for (long g = 0; g < n; g++)
                level->inverse[(f * n + g) * points + i] = rows[2 * n * f + n + g];
    }
}

KERNEL void stencil_invert(const Level *level) {
    const long points = level->nx * level->ny * level->nz;
    const double *own = level->terms[level->starts[OWN]].c;
    if (level->fields == 1)
        for (long i = 0; i < points; i++) level->inverse[i] = 1 / own[i];
    else if (level->fields == 2) invert_all(level, 2);
    else invert_all(level, level->fields);
}

/* e[i] = old[i] + d[i] (t[i] - c[i] e[i - step]). Two points share one link of the chain. */
INLINE void recur(long n, long step, const double *c, const double *d, const double *t, double *e) {
    double last = 0;
    long i = step > 0 ? 0 : n - 1;
    for (; n > 1; n -= 2, i += 2 * step) {
        const long j = i + step;
        double first = d[i] * t[i], second = d[j] * t[j], a = d[i] * c[i], b = d[j] * c[j];
        if (step < 0) first += e[i], second += e[j];
        e[i] = first - a * last;
        e[j] = last = (second - b * first) + a * b * last;
    }
    if (n) e[i] = (step < 0 ? e[i] : 0) + d[i] * (t[i] - c[i] * last);
}

/* The same for blocks, and for any terms along the line. */
INLINE void recur_blocks(const Level *level, long fields, long step, long y, long z,
                         const Array *e) {
    const long n = level->nx, line = (z * level->ny + y) * n, points = n * level->ny * level->nz;
    const long *starts = level->starts + (step > 0 ? BEHIND : AHEAD);
    double *rest = level->work + fields * n;
    for (long i = step > 0 ? 0 : n - 1; 0 <= i && i < n; i += step) {
        for (long f = 0; f < fields; f++) {
            double sum = level->work[f * n + i];
            for (long k = starts[f * KINDS]; k < starts[f * KINDS + 1]; k++) {
                const Term term = level->terms[k];
                sum -= LINE(term)[i] * AT(e, term.field)[i + term.x];
            }
            rest[f] = sum;
        }
        for (long f = 0; f < fields; f++) {
            double sum = step < 0 ? AT(e, f)[i] : 0;
            for (long g = 0; g < fields; g++)
                sum += level->inverse[(f * fields + g) * points + line + i] * rest[g];
            AT(e, f)[i] = sum;
        }
    }
}

INLINE void sweep_line(const Level *level, long step, long y, long z, const Array *r,
                       const Array *e) {
    const long n = level->nx, fields = level->fields, line = (z * level->ny + y) * n;
    for (long f = 0; f < fields; f++) {
        const long *others = level->starts + f * KINDS + (step > 0 ? ROWS_BEHIND : ROWS_AHEAD);
        sum_line(level, others[0], others[1], y, z, e, r ? AT(r, f) : 0, -1, level->work + f * n);
    }
    const long *along = level->starts + (step > 0 ? BEHIND : AHEAD);
    if (fields == 1 && along[1] - along[0] == 1 && level->terms[along[0]].x == -step)
        recur(n, step, LINE(level->terms[along[0]]), level->inverse + line, level->work, AT(e, 0));
    else if (fields == 2) recur_blocks(level, 2, step, y, z, e);
    else recur_blocks(level, fields, step, y, z, e);
}

/* e = (D + U)⁻¹ D (D + L)⁻¹ r on this rank, and out = e or out += e. Its ghosts are zero. */
KERNEL void stencil_relax(const Level *level, const Array *r, const Array *e, const Array *out,
                          long adds) {
    for (long z = 0; z < level->nz; z++)
        for (long y = 0; y < level->ny; y++) sweep_line(level, 1, y, z, r, e);
    for (long z = level->nz - 1; z >= 0; z--)
        for (long y = level->ny - 1; y >= 0; y--) {
            sweep_line(level, -1, y, z, 0, e);
            for (long f = 0; f < level->fields; f++) {
                double *to = AT(out, f);
                const double *from = AT(e, f);
                for (long i = 0; i < level->nx; i++) to[i] = adds ? to[i] + from[i] : from[i];
            }
        }
}

/* A sparse matrix that acts along one axis: out[targets[row]] = Σ weights[k] in[sources[k]], on
   all lines. The other two axes each have a length, a stride of `in` and one of `out`. */
typedef struct {
    const double *in;
    double *out;
    long rows, adds, outer[3], inner[3];
    const long *starts, *targets, *sources;
    const double *weights;
} Map;

INLINE void map_some(long n, int count, const Map *map, long k, const double *in, int adds,
                     double *out) {
    const double *lines[MOST];
    double weights[MOST];
    for (int at = 0; at < count; at++)
        lines[at] = in + map->sources[k + at], weights[at] = map->weights[k + at];
#pragma GCC ivdep
    for (long i = 0; i < n; i++) {
        double sum = adds ? out[i] : 0;
#pragma GCC unroll 5
        for (int at = 0; at < count; at++) sum += weights[at] * lines[at][i];
        out[i] = sum;
    }
}

/* Along x, some lines are taken together, as each has only short sums. */
INLINE void map_across(const Map *map, int count, const double *in, double *out) {
    const long from = map->inner[1], to = map->inner[2];
    for (long row = 0; row < map->rows; row++) {
        double sums[4] = {0}, *target = out + map->targets[row];
        for (long k = map->starts[row]; k < map->starts[row + 1]; k++)
#pragma GCC unroll 4
            for (int j = 0; j < count; j++)
                sums[j] += map->weights[k] * in[map->sources[k] + j * from];
#pragma GCC unroll 4
        for (int j = 0; j < count; j++)
            target[j * to] = map->adds ? target[j * to] + sums[j] : sums[j];
    }
}

KERNEL void stencil_map(const Map *map) {
    const long n = map->inner[0];
    for (long outer = 0; outer < map->outer[0]; outer++) {
        const double *in = map->in + outer * map->outer[1];
        double *out = map->out + outer * map->outer[2];
        if (map->inner[1] != 1 || map->inner[2] != 1) {
            long j = 0;
            for (; j + 4 <= n; j += 4)
                map_across(map, 4, in + j * map->inner[1], out + j * map->inner[2]);
            for (; j < n; j++) map_across(map, 1, in + j * map->inner[1], out + j * map->inner[2]);
            continue;
        }
        for (long row = 0; row < map->rows; row++) {
            long k = map->starts[row], adds = map->adds;
            do {
                int count = map->starts[row + 1] - k < 4 ? map->starts[row + 1] - k : 4;
#undef CASE
#define CASE(count) \
    case count: \
        if (adds) map_some(n, count, map, k, in, 1, out + map->targets[row]); \
        else map_some(n, count, map, k, in, 0, out + map->targets[row]); \
        break;
                switch (count) { CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) }
                k += count, adds = 1;
            } while (k < map->starts[row + 1]);
        }
    }
}

/* out = Σ weights[k] arrays[k], over up to four. Without `out`, each field's sum of squares. */
KERNEL void stencil_combine(const long *shape, const Array *const *arrays, const double *weights,
                            long count, const Array *out, double *squares) {
    const long n = shape[3];
    for (long f = 0; f < shape[0]; f++) {
        four sums = {0};
        for (long z = 0; z < shape[1]; z++)
            for (long y = 0; y < shape[2]; y++) {
                const double *a[4];
                double w[4], *to = out ? AT(out, f) : 0;
                for (int k = 0; k < 4; k++)
                    a[k] = AT(arrays[k < count ? k : 0], f), w[k] = k < count ? weights[k] : 0;
#define SUM(kind, i) (w[0] * *(kind *)(a[0] + i) + w[1] * *(kind *)(a[1] + i) \
                      + w[2] * *(kind *)(a[2] + i) + w[3] * *(kind *)(a[3] + i))
                long i = 0;
                for (; i + 4 <= n; i += 4) {
                    four sum = SUM(const four, i);
                    if (to) *(four *)(to + i) = sum;
                    else sums += sum * sum;
                }
                for (; i < n; i++) {
                    double sum = SUM(const double, i);
                    if (to) to[i] = sum;
                    else sums[0] += sum * sum;
                }
            }
        squares[f] = sums[0] + sums[1] + sums[2] + sums[3];
    }
}
