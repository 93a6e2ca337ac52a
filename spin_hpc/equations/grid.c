/* The rest is the same for every equation on a grid. grid/kernels.py fills in these structures. */
typedef struct { double *at; long row, plane; } Array;
typedef struct { long nx, ny, nz; const double *c; } Block;
enum { RUN = 512 }; /* points whose rates wait in the first-level cache */

#define EACH_RUN(block) \
    for (long z = 0; z < block->nz; z++) \
        for (long y = 0; y < block->ny; y++) \
            for (long x = 0, n; (n = block->nx - x < RUN ? block->nx - x : RUN) > 0; x += RUN)
#define AT(array) ((array).at + z * (array).plane + y * (array).row + x)

/* R = w ((state - previous) - h f) for each field. These two are interleaved, and the state is not.
   With `planes`, the slopes too. */
int residual(double t, const Block *block, const Array *inputs, const Array *state,
             const double *previous, double *rows, double h, const double *w, const Array *planes,
             const double *scale, const double *shift) {
    double u[UNIFORMS + 1], f[OUTPUTS][RUN], *out[OUTPUTS + SLOPES];
    const double *in[INPUTS + 1];
    if (!uniforms(t, block->c, u)) return 0;
    for (int k = 0; k < OUTPUTS; k++) out[k] = f[k];
    EACH_RUN(block) {
        for (int k = 0; k < INPUTS; k++) in[k] = AT(inputs[k]);
        for (int k = 0; planes && k < SLOPES; k++) out[OUTPUTS + k] = AT(planes[k]);
        if (planes) slopes(n, block->c, u, in, out, scale, shift);
        else rates(n, block->c, u, in, out);
        for (int k = 0; k < OUTPUTS; k++) {
            const double *now = AT(state[k]), *old = previous + k, weight = w[k];
#pragma omp simd
            for (long i = 0; i < n; i++)
                rows[i * OUTPUTS + k] = ((now[i] - old[i * OUTPUTS]) - h * f[k][i]) * weight;
        }
        previous += n * OUTPUTS, rows += n * OUTPUTS;
    }
    return 1;
}

/* target = w[0] f + w[1] state + w[2] p + w[3] q + w[4] r: a stage of an explicit step. */
int stage(double t, const Block *block, const Array *inputs, const Array *state, const Array *p,
          const Array *q, const Array *r, const double *w, const Array *target) {
    double u[UNIFORMS + 1], f[OUTPUTS][RUN], *out[OUTPUTS];
    const double *in[INPUTS + 1], w0 = w[0], w1 = w[1], w2 = w[2], w3 = w[3], w4 = w[4];
    if (!uniforms(t, block->c, u)) return 0;
    EACH_RUN(block) {
        for (int k = 0; k < INPUTS; k++) in[k] = AT(inputs[k]);
        for (int k = 0; k < OUTPUTS; k++) out[k] = p ? f[k] : AT(target[k]);
        rates(n, block->c, u, in, out);
        for (int k = 0; p && k < OUTPUTS; k++) {
            const double *a = AT(state[k]), *b = AT(p[k]), *d = AT(q[k]), *e = AT(r[k]);
            double *sum = AT(target[k]);
#pragma omp simd
            for (long i = 0; i < n; i++)
                sum[i] = w0 * f[k][i] + w1 * a[i] + w2 * b[i] + w3 * d[i] + w4 * e[i];
        }
    }
    return 1;
}
