/* The loops over rows of expectile block descent. Groups are too narrow to repay a call to BLAS. */
#ifndef PQREG_EXPECTILE_ROWS_H
#define PQREG_EXPECTILE_ROWS_H

#include "dispatch.h"

#ifdef __GNUC__
/* A compiler may not reorder a sum by itself, so these are split over lanes by hand. */
typedef double pq_lanes __attribute__((vector_size(32), aligned(8), may_alias));
#endif

/* out = Z'v, for k columns of n rows. */
PQ_VECTORIZED void pq_correlate(
    ptrdiff_t n, ptrdiff_t k, const double *Z, const double *v, double *out)
{
    ptrdiff_t j = 0;
#ifdef __GNUC__
    for (; j + 3 <= k; j += 3, Z += 3 * n) {
        pq_lanes sums[3] = {{0}};
        ptrdiff_t i = 0;
        for (; i + 4 <= n; i += 4)
            for (int c = 0; c < 3; c++)
                sums[c] += *(const pq_lanes *)(Z + c * n + i) * *(const pq_lanes *)(v + i);
        for (int c = 0; c < 3; c++) {
            out[j + c] = (sums[c][0] + sums[c][2]) + (sums[c][1] + sums[c][3]);
            for (ptrdiff_t rest = i; rest < n; rest++) out[j + c] += Z[c * n + rest] * v[rest];
        }
    }
#endif
    for (; j < k; j++, Z += n) {
        double total = 0;
        ptrdiff_t i = 0;
#ifdef __GNUC__
        pq_lanes even = {0}, odd = {0};
        for (; i + 8 <= n; i += 8) {
            even += *(const pq_lanes *)(Z + i) * *(const pq_lanes *)(v + i);
            odd += *(const pq_lanes *)(Z + i + 4) * *(const pq_lanes *)(v + i + 4);
        }
        even += odd;
        total = (even[0] + even[2]) + (even[1] + even[3]);
#endif
        for (; i < n; i++) total += Z[i] * v[i];
        out[j] = total;
    }
}

/* out -= Z b, for k columns of n rows. */
PQ_VECTORIZED void pq_subtract(
    ptrdiff_t n, ptrdiff_t k, const double *__restrict Z, const double *__restrict b,
    double *__restrict out)
{
    for (; k >= 3; k -= 3, b += 3, Z += 3 * n)
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] -= b[0] * Z[i] + b[1] * Z[n + i] + b[2] * Z[2 * n + i];
    for (; k > 0; k--, b++, Z += n)
        for (ptrdiff_t i = 0; i < n; i++) out[i] -= b[0] * Z[i];
}

/* Minus the loss's derivative in each equation's fit. The first residual is the first n of `parts`;
   the second, if `coupled`, adds the next n. Curvatures are `up` above zero and `down` below. */
PQ_VECTORIZED void pq_score(
    ptrdiff_t n, int coupled, const double *__restrict parts, const double *__restrict weight,
    const double *up, const double *down, double *__restrict score)
{
    const double up0 = up[0], down0 = down[0], up1 = up[coupled], down1 = down[coupled];
    if (!coupled) {
        for (ptrdiff_t i = 0; i < n; i++)
            score[i] = weight[i] * parts[i] * (parts[i] > 0 ? up0 : down0);
        return;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double first = parts[i], second = first + parts[n + i];
        double shared = weight[i] * second * (second > 0 ? up1 : down1);
        score[n + i] = shared;
        score[i] = shared + weight[i] * first * (first > 0 ? up0 : down0);
    }
}

#endif
