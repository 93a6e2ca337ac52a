/* The reduced steps. rom/adaptive/radau.py fills in these structures, has the same in NumPy, and
   explains it. Matrices are stored column by column, but for the tableau's. */
#include <complex.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

/* A compiled patch: values = offset + modes a, within the bounds; its kernel then fills `rates`. */
typedef struct {
    long reads;
    const double *modes, *offset, *low, *high;
    double *values, *rates;
    int (*kernel)(double, const long *, int);
    const long *job;
} Patch;

typedef struct {
    long rows, rank, stages, systems, is_linear, iterations;
    const double *mass, *slopes, *test_transposed, *small_mass, *small_slopes, *derivative;
    const double complex *into, *out_of, *shifts;
    const double *tests, *test_values, *test_slopes;
    const double complex *factors;
    const int *pivots;
    double *states, *rates, *times, *defects; /* of an evaluation */
    long (*evaluate)(long);
    const Patch *patch;
} Ode;

typedef struct { double length, tolerance, shrink, is_stale, error, stale; } Numbers;
typedef struct { double *residuals, *update; double complex *sides; } Work;

/* y += factor A x */
INLINE void add_times(const double *a, long rows, long columns, double factor, const double *x,
                        double *restrict y) {
    long j = 0;
    for (; j + 4 <= columns; j += 4, a += 4 * rows) {
        double p = factor * x[j], q = factor * x[j + 1], r = factor * x[j + 2], s = factor * x[j + 3];
        for (long i = 0; i < rows; i++)
            y[i] += p * a[i] + q * a[rows + i] + r * a[2 * rows + i] + s * a[3 * rows + i];
    }
    for (; j < columns; j++, a += rows)
        for (long i = 0; i < rows; i++) y[i] += factor * x[j] * a[i];
}

INLINE void product(const double *a, long rows, long columns, const double *x, double *y) {
    add_times(a, rows, columns, 1, x, memset(y, 0, rows * sizeof(double)));
}

INLINE double norm(const double *x, long size) {
    double largest = 0, sum = 0;
    for (long i = 0; i < size; i++) largest = fabs(x[i]) > largest || x[i] != x[i] ? fabs(x[i]) : largest;
    for (long i = 0; largest && i < size; i++) sum += (x[i] / largest) * (x[i] / largest);
    return largest * sqrt(sum);
}

/* out = base + factor * the sum of weights[k] (states[k] - states[0]) */
INLINE void combine(const Ode *o, const double *weights, const double *states, double factor,
                    const double *base, double *out) {
    for (long i = 0; i < o->rank; i++) {
        double sum = 0;
        for (long k = 1; k <= o->stages; k++) sum += weights[k] * (states[k * o->rank + i] - states[i]);
        out[i] = (base ? base[i] : 0) + factor * sum;
    }
}

INLINE int evaluate_in_c(const Ode *o, long k) {
    const Patch *p = o->patch;
    memcpy(p->values, p->offset, p->reads * sizeof(double));
    add_times(p->modes, p->reads, o->rank, 1, o->states + k * o->rank, p->values);
    for (long i = 0; p->low && i < p->reads; i++) {
        double value = p->values[i];
        p->values[i] = value < p->low[i] ? p->low[i] : value > p->high[i] ? p->high[i] : value;
    }
    if (!p->kernel(o->times[k], p->job, 0)) return 0;
    double *defect = memcpy(o->defects + k * o->rows, p->rates, o->rows * sizeof(double));
    add_times(o->mass, o->rows, o->rank, -1, o->rates + k * o->rank, defect);
    return 1;
}

/* The defects of so many states, and their products with the test space. */
INLINE int evaluate(const Ode *o, long count, double *residuals) {
    long k = 0;
    while (o->patch && k < count && evaluate_in_c(o, k)) k++;
    if (k < count && !o->evaluate(count)) return 0;
    for (k = 0; k < count; k++)
        product(o->test_transposed, o->rank, o->rows, o->defects + k * o->rows, residuals + k * o->rank);
    return 1;
}

/* By its parts: C's own product of complex numbers tests each result for NaN. */
INLINE double complex multiplied(double complex a, double complex b) {
    return CMPLX(creal(a) * creal(b) - cimag(a) * cimag(b), creal(a) * cimag(b) + cimag(a) * creal(b));
}

INLINE void solve(const Ode *o, long system, double complex *x) {
    long r = o->rank;
    const double complex *a = o->factors + system * r * r;
    for (long j = 0; j < r; j++) {
        double complex other = x[o->pivots[system * r + j]];
        x[o->pivots[system * r + j]] = x[j], x[j] = other;
    }
    for (long j = 0; j < r; j++)
        for (long i = j + 1; i < r; i++) x[i] -= multiplied(a[j * r + i], x[j]);
    for (long j = r - 1; j >= 0; j--) {
        x[j] /= a[j * r + j];
        for (long i = 0; i < j; i++) x[i] -= multiplied(a[j * r + i], x[j]);
    }
}

INLINE void find_update(const Ode *o, const Work *w) {
    long r = o->rank, s = o->stages;
    memset(w->update, 0, s * r * sizeof(double));
    for (long n = 0; n < o->systems; n++) {
        for (long i = 0; i < r; i++) w->sides[i] = 0;
        for (long k = 0; k < s; k++)
            for (long i = 0; i < r; i++) w->sides[i] += o->into[n * s + k] * w->residuals[k * r + i];
        solve(o, n, w->sides);
        for (long k = 0; k < s; k++)
            for (long i = 0; i < r; i++)
                w->update[k * r + i] += creal(multiplied(o->out_of[k * o->systems + n], w->sides[i]));
    }
}

INLINE int newton(const Ode *o, const Work *w, Numbers *n, const double *when, double *states,
                  double *defects) {
    long r = o->rank, s = o->stages;
    double last = 0, sum = 0;
    n->shrink = o->is_linear ? 0 : pow(fmax(n->shrink, 1e-12), 0.8);
    for (long iteration = 0;; iteration++) {
        if (iteration == o->iterations) return 0;
        memcpy(o->states, states + r, s * r * sizeof(double));
        memcpy(o->times, when + 1, s * sizeof(double));
        for (long k = 0; k < s; k++)
            combine(o, o->derivative + k * (s + 1), states, 1 / n->length, 0, o->rates + k * r);
        if (!evaluate(o, s, w->residuals)) return 0;
        find_update(o, w);
        for (long i = 0; i < s * r; i++) states[r + i] += w->update[i];
        double size = norm(w->update, s * r);
        if (!isfinite(size)) return 0;
        if (last) n->shrink = size / last;
        if (size * fmin(n->shrink / fmax(1 - n->shrink, 1e-3), 1) <= n->tolerance) {
            n->is_stale = last && n->shrink > n->stale && size > n->tolerance;
            break;
        }
        if (last && n->shrink > 0.5) return 0;
        last = size;
    }
    memcpy(defects, o->defects, s * o->rows * sizeof(double));
    for (long k = 0; k < s; k++) {
        product(w->update, r, s, o->derivative + k * (s + 1) + 1, o->rates);
        add_times(o->slopes, o->rows, r, 1, w->update + k * r, defects + k * o->rows);
        add_times(o->mass, o->rows, r, -1 / n->length, o->rates, defects + k * o->rows);
    }
    for (long i = 0; i < s * o->rows; i++) sum += defects[i];
    return isfinite(sum);
}

INLINE void filter(const Ode *o, const Work *w, double *x) {
    for (long i = 0; i < o->rank; i++) w->sides[i] = x[i];
    solve(o, 0, w->sides);
    for (long i = 0; i < o->rank; i++) x[i] = creal(w->sides[i]);
}

INLINE int find_error(const Ode *o, const Work *w, Numbers *n, double start, const double *states) {
    long r = o->rank, nodes = o->stages + 1;
    for (long k = 0; k < 2; k++) {
        combine(o, o->test_values + k * nodes, states, 1, states, o->states + k * r);
        combine(o, o->test_slopes + k * nodes, states, 1 / n->length, 0, o->rates + k * r);
        o->times[k] = start + n->length * o->tests[k];
    }
    if (!evaluate(o, 2, w->residuals)) return 0;
    for (long k = 0; k < 2; k++) filter(o, w, w->residuals + k * r);
    product(o->small_mass, r, r, w->residuals, w->update);
    filter(o, w, w->update);
    n->error = hypot(norm(w->update, r) * creal(o->shifts[0]) / n->length, norm(w->residuals + r, r));
    return 1;
}

KERNEL long radau_steps(const Ode *o, long count, const double *when, double *states,
                        double *carried, double *defects, Numbers *n) {
    long r = o->rank, s = o->stages, size = (s + 1) * r, step = 0;
    double *memory = malloc((2 * size + 2 * r) * sizeof(double));
    Work w = {memory, memory + size, (double complex *)(memory + 2 * size)};
    for (; memory && step < count && !n->is_stale; step++) {
        for (long i = 0; step && i < r; i++) {
            states[i] = states[i - r], carried[i] = carried[i - r];
            states[r + i] = 2 * states[i] - states[i - size];
        }
        if (!newton(o, &w, n, when, states, defects)) break;
        if (s > 1 && !find_error(o, &w, n, when[0], states)) break;
        for (long k = 0; k < s; k++) product(o->small_slopes, r, r, carried, w.residuals + k * r);
        find_update(o, &w);
        for (long i = 0; i < s * r; i++) carried[r + i] = carried[i % r] + w.update[i];
        when += s + 1, states += size, carried += size, defects += s * o->rows;
    }
    free(memory);
    return step;
}
