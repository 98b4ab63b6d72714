/* The active set method's pass over some rows of a matrix. */
#include "dispatch.h"

/* out[k] = row rows[k] of A, times x. Four rows at once keep the processor busy, where one sum
   would wait for itself. */
PQ_VECTORIZED void listed_row_products(ptrdiff_t count, const int *rows, ptrdiff_t p,
                                       const double *A, const double *x, double *__restrict out) {
    for (ptrdiff_t first = 0; first < count; first += 4) {
        const double *row[4];
        double lane[4][4] = {{0}};
        ptrdiff_t j = 0;
        for (int k = 0; k < 4; k++) row[k] = A + p * rows[first + k < count ? first + k : first];
        for (; j + 4 <= p; j += 4)
            ROLLED for (int l = 0; l < 4; l++) {
                lane[0][l] += row[0][j + l] * x[j + l];
                lane[1][l] += row[1][j + l] * x[j + l];
                lane[2][l] += row[2][j + l] * x[j + l];
                lane[3][l] += row[3][j + l] * x[j + l];
            }
        for (int k = 0; k < 4 && first + k < count; k++) {
            double total = (lane[k][0] + lane[k][2]) + (lane[k][1] + lane[k][3]);
            for (ptrdiff_t l = j; l < p; l++) total += row[k][l] * x[l];
            out[first + k] = total;
        }
    }
}
