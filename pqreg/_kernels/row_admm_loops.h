/* One pass of row_admm.pyx over some rows, which reads each of them from memory once. */
#include "dispatch.h"

/* Rows are padded with zeros to a multiple of this many columns, and taken four at a time. */
#define ROW_LANES 8

typedef struct {
    ptrdiff_t n, p;
    const float *X, *start, *weights, *stiffness, *tau, *move;
    float *duals, *residuals;
    float relaxation;
} Rows;

/* Update the residuals and duals of rows first..last, and add their pull on the coefficients. */
PQ_VECTORIZED void sweep_rows(const Rows *rows, ptrdiff_t first, ptrdiff_t last,
                              float *__restrict pull) {
    const ptrdiff_t p = rows->p;
    const float relaxation = rows->relaxation;
    const float *__restrict move = rows->move;
    for (ptrdiff_t i = first; i < last; i += 4) {
        const float *a = rows->X + i * p, *b = a + p, *c = b + p, *d = c + p;
        float sa[ROW_LANES] = {0}, sb[ROW_LANES] = {0}, sc[ROW_LANES] = {0}, sd[ROW_LANES] = {0};
        float fitted[4], force[4];
        for (ptrdiff_t j = 0; j < p; j += ROW_LANES)
#pragma GCC unroll 1
            for (int k = 0; k < ROW_LANES; k++) {
                sa[k] += a[j + k] * move[j + k];
                sb[k] += b[j + k] * move[j + k];
                sc[k] += c[j + k] * move[j + k];
                sd[k] += d[j + k] * move[j + k];
            }
#define TOTAL(s) (((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7])))
        fitted[0] = TOTAL(sa), fitted[1] = TOTAL(sb), fitted[2] = TOTAL(sc), fitted[3] = TOTAL(sd);
#undef TOTAL
        float *__restrict duals = rows->duals + i, *__restrict residuals = rows->residuals + i;
#pragma GCC ivdep
#pragma GCC unroll 1
        for (int k = 0; k < 4; k++) {
            float residual = rows->start[i + k] - fitted[k], old = duals[k];
            float high = rows->tau[i + k], low = high - 1;
            float dual = old + residual * rows->stiffness[i + k];
            dual = dual < high ? dual : high;
            dual = dual > low ? dual : low;
            force[k] = rows->weights[i + k] * (2 * dual - old);
            duals[k] = old + relaxation * (dual - old);
            residuals[k] = residual;
        }
        for (ptrdiff_t j = 0; j < p; j += ROW_LANES)
#pragma GCC unroll 1
            for (ptrdiff_t k = j; k < j + ROW_LANES; k++)
                pull[k] += force[0] * a[k] + force[1] * b[k] + force[2] * c[k] + force[3] * d[k];
    }
}
