# BLAS for row-major arrays, and growable buffers, without the GIL.

from libc.stdlib cimport realloc
from scipy.linalg.cython_blas cimport dgemm, dgemv


cdef inline void product(
    bint transpose_a, int m, int n, int k, double scale, const double* A, int lda,
    const double* B, int ldb, double keep, double* C, int ldc,
) noexcept nogil:
    """C (m x n) = scale A B + keep C."""
    cdef char plain = b"N", first = b"T" if transpose_a else b"N"
    if m > 0 and n > 0:
        lda, ldb = max(lda, 1), max(ldb, n)
        dgemm(&plain, &first, &n, &m, &k, &scale, <double*>B, &ldb, <double*>A, &lda,
              &keep, C, &ldc)


cdef inline void add_product(
    bint transpose, int m, int n, double scale, const double* A, int lda,
    const double* x, int stride, double* y,
) noexcept nogil:
    """y += scale A x, or scale A'x, for A of m x n."""
    cdef char how = b"N" if transpose else b"T"
    cdef int one = 1
    cdef double keep = 1
    if m > 0 and n > 0:
        dgemv(&how, &n, &m, &scale, <double*>A, &lda, <double*>x, &stride, &keep, y, &one)


cdef inline int resize(void* pointer, Py_ssize_t n_bytes) except -1 nogil:
    """Reallocate the buffer whose address is stored at `pointer`."""
    cdef void* moved = realloc((<void**>pointer)[0], n_bytes + 8)
    if moved == NULL:
        with gil:
            raise MemoryError(f"could not allocate {n_bytes / 2**30:.1f} GiB")
    (<void**>pointer)[0] = moved
    return 0
