"""Anderson acceleration: guesses the fixed point of a map from its last few steps."""

import numpy as np

from scipy.linalg.cython_blas cimport dgemv
from scipy.linalg.cython_lapack cimport dposv


cdef class Anderson:
    """Remembers steps of vectors with up to `capacity` entries."""

    def __init__(self, Py_ssize_t capacity):
        self.images = np.empty((MEMORY, max(capacity, 1)))
        self.moves = np.empty((MEMORY, max(capacity, 1)))

    cdef void restart(self, int size) noexcept nogil:
        self.size, self.count = size, 0

    cdef void record(self, const double* before, const double* after) noexcept nogil:
        cdef int slot = self.count % MEMORY, stride = self.moves.shape[1], unit = 1, j
        cdef double one = 1, zero = 0
        self.count += 1
        cdef int held = min(self.count, MEMORY)
        for j in range(self.size):
            self.images[slot, j] = after[j]
            self.moves[slot, j] = after[j] - before[j]
        dgemv("T", &self.size, &held, &one, &self.moves[0, 0], &stride, &self.moves[slot, 0],
              &unit, &zero, self.gram[slot], &unit)
        for j in range(held):
            self.gram[j][slot] = self.gram[slot][j]

    cdef bint extrapolate(self, double* out) noexcept nogil:
        """Mix the images by the weights, summing to 1, that leave the shortest mix of moves."""
        cdef int held = min(self.count, MEMORY), lead = MEMORY, stride = self.images.shape[1]
        cdef int unit = 1, failed, i, j
        cdef double system[MEMORY][MEMORY]
        cdef double mix[MEMORY]
        cdef double scale = 0, zero = 0
        for i in range(held):
            mix[i] = 1
            for j in range(held):
                system[i][j] = self.gram[i][j]
            system[i][i] *= 1 + 1e-10
        dposv("L", &held, &unit, &system[0][0], &lead, mix, &lead, &failed)
        if failed:
            return False
        for i in range(held):
            scale += mix[i]
        scale = 1 / scale
        dgemv("N", &self.size, &held, &scale, &self.images[0, 0], &stride, mix, &unit, &zero, out,
              &unit)
        return True
