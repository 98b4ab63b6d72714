# BLAS for row-major arrays, and growable buffers, without the GIL.

from libc.stdlib cimport calloc, free, realloc
from scipy.linalg.cython_blas cimport dgemm, dgemv

from .halves cimport in_halves
from .simplex_loops cimport add_row_products, add_scaled_rows

cdef enum:
    # The multiplications from which half of a product is worth handing to another thread.
    LARGE_PRODUCT = 4000000
    LARGE_VECTOR_PRODUCT = 500000


cdef struct Product:
    # C = scale A B + keep C, in halves of its m rows. With a vector B, they are A's rows.
    bint transpose
    int m, n, k, lda, ldb, ldc
    double scale, keep
    double* A
    double* B
    double* C
    double* spare


cdef inline void product_rows(Product* P, Py_ssize_t first, int count) noexcept nogil:
    cdef char plain = b"N", how = b"T" if P.transpose else b"N"
    dgemm(&plain, &how, &P.n, &count, &P.k, &P.scale, P.B, &P.ldb,
          P.A + first * (1 if P.transpose else P.lda), &P.lda, &P.keep, P.C + first * P.ldc, &P.ldc)


cdef inline void product_half(void* task, int half) noexcept nogil:
    cdef Product* P = <Product*>task
    product_rows(P, half * (P.m // 2), (P.m + half) // 2)


cdef inline void product(
    bint transpose_a, int m, int n, int k, double scale, const double* A, int lda,
    const double* B, int ldb, double keep, double* C, int ldc,
) noexcept nogil:
    """C (m x n) = scale A B + keep C."""
    cdef Product P = Product(transpose_a, m, n, k, max(lda, 1), max(ldb, n), ldc, scale, keep,
                             <double*>A, <double*>B, C, NULL)
    if m >= 512 and <double>m * n * k >= LARGE_PRODUCT:
        in_halves(product_half, &P)
    elif m > 0 and n > 0:
        product_rows(&P, 0, m)


cdef inline void vector_product_rows(Product* P, Py_ssize_t first, int count) noexcept nogil:
    cdef double* A = P.A + first * P.lda
    cdef double* sums = P.spare if first else P.C
    cdef int tall = count - count % 4 if count >= 2048 and P.n <= 512 and P.ldb == 1 else 0
    if P.transpose:
        add_scaled_rows(tall, P.n, P.scale, A, P.lda, P.B + first, sums)
    else:
        add_row_products(tall, P.n, P.scale, A, P.lda, P.B, P.C + first)
    A, first, count = A + <Py_ssize_t>tall * P.lda, first + tall, count - tall
    if P.transpose:
        dgemv("N", &P.n, &count, &P.scale, A, &P.lda, P.B + first * P.ldb, &P.ldb, &P.keep, sums,
              &P.ldc)
    else:
        dgemv("T", &P.n, &count, &P.scale, A, &P.lda, P.B, &P.ldb, &P.keep, P.C + first, &P.ldc)


cdef inline void vector_product_half(void* task, int half) noexcept nogil:
    cdef Product* P = <Product*>task
    vector_product_rows(P, half * (P.m // 2), (P.m + half) // 2)


cdef inline void add_product(
    bint transpose, int m, int n, double scale, const double* A, int lda,
    const double* x, int stride, double* y,
) noexcept nogil:
    """y += scale A x, or scale A'x, for A of m x n."""
    cdef Product P = Product(transpose, m, n, 1, lda, stride, 1, scale, 1, <double*>A, <double*>x, y,
                             NULL)
    cdef int j
    if m > 1 and <double>m * n >= LARGE_VECTOR_PRODUCT:
        P.spare = <double*>calloc(n if transpose else 1, sizeof(double))
    if P.spare != NULL:
        in_halves(vector_product_half, &P)
        for j in range(n if transpose else 0):
            y[j] += P.spare[j]
        free(P.spare)
    elif m > 0 and n > 0:
        vector_product_rows(&P, 0, m)


cdef inline int resize(void* pointer, Py_ssize_t n_bytes) except -1 nogil:
    """Reallocate the buffer whose address is stored at `pointer`."""
    cdef void* moved = realloc((<void**>pointer)[0], n_bytes + 8)
    if moved == NULL:
        with gil:
            raise MemoryError(f"could not allocate {n_bytes / 2**30:.1f} GiB")
    (<void**>pointer)[0] = moved
    return 0
