"""ADMM on the dual of sparse group quantile regression (arXiv:2604.12694, Algorithm 1).

`group_gap` states the problem. Rows are scaled by the roots of their weights, which gives a matrix
Z with coefficients b, residuals z and duals t. The iteration is written in its Douglas-Rachford
form, whose one state x = (b + s Z't, z + s t) can be extrapolated:

    (b, z) <- prox(x)       soft-threshold then shrink each group; soft-threshold each residual
    x      <- x + g (project(2 (b, z) - x) - (b, z))         the projection is on Z b + z = y

The projection solves with I + Z Z', or with I + Z'Z by Woodbury's identity. It solves only for a
correction to its last answer, so a rough inverse or a few conjugate gradients leave no lasting
error. The kernel stops on the relative duality gap.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt
from scipy.linalg.cython_blas cimport ddot, dgemv, dsyrk, ssymv
from scipy.linalg.cython_lapack cimport dposv

from pqreg._kernels.group_gap cimport GroupGap, narrow
from pqreg._kernels.signals cimport spend

cdef enum:
    #: Iterations between extrapolations, and between looks at the gap.
    CYCLE = 8
    MOST_GRADIENT_STEPS = 200

cdef double RELAXATION = 1.5
#: Conjugate gradients cut their residual to this share.
cdef double GRADIENT_REDUCTION = 0.02


cdef inline double dot(int n, const double* a, const double* b) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double*>a, &one, <double*>b, &one)


cdef class DualAdmm:
    """`inverse` holds, in its lower triangle, the inverse of I + Z'Z if Z is tall and else of
    I + Z Z'; None stands for conjugate gradients. Anderson extrapolation, if asked for, keeps 16
    vectors as long as the state.
    """

    cdef GroupGap problem
    cdef const float[::1, :] inverse
    cdef float[::1] single_in, single_out
    cdef double[::1] root, state, point, move, row_work
    #: The linear system's last solution, its product with Z or Z', and what it leaves unsolved.
    cdef double[::1] solution, image, error
    cdef double[:, ::1] states, moves, krylov
    cdef double step, work
    cdef bint is_tall, is_factored, extrapolates
    cdef int n, p, side

    def __init__(self, GroupGap problem, inverse, double step, bint extrapolates):
        self.problem, self.step, self.extrapolates = problem, step, extrapolates
        self.n, self.p, self.side = problem.n, problem.p, min(problem.n, problem.p)
        self.root, self.row_work = np.sqrt(problem.weights), problem.row_work
        self.is_tall, self.is_factored = self.n > self.p, inverse is not None
        size = self.n + self.p
        self.state, self.point, self.move = np.empty((3, size))
        self.solution, self.error = np.zeros((2, self.side))
        self.image = np.zeros(size - self.side)
        if self.is_factored:
            self.inverse = inverse
            self.single_in, self.single_out = np.empty((2, self.side), np.float32)
        else:
            self.krylov = np.empty((3, size - self.side))
        if extrapolates:
            self.states, self.moves = np.empty((2, CYCLE, size))

    def run(self, double[::1] coef, double[::1] duals, double tolerance, int max_iterations):
        """Improve `coef` and `duals` in place. Returns the iterations and whether it converged."""
        cdef int iterations = 0, next_look = 0, k
        cdef double objective, gap = INFINITY
        with nogil:
            self.load(coef, duals)
            while gap > tolerance and iterations < max_iterations:
                for k in range(CYCLE):
                    self.advance()
                    if self.extrapolates:
                        self.states[k, :] = self.state
                        self.moves[k, :] = self.move
                iterations += CYCLE
                if self.extrapolates:
                    self.extrapolate()
                if next_look <= iterations < max_iterations:
                    self.store(coef, duals)
                    objective = self.problem.primal(&coef[0])
                    gap = objective - self.problem.dual(&duals[0])
                    gap /= max(objective, self.problem.floor)
                    next_look = iterations + (3 * CYCLE if gap > 5 * tolerance else CYCLE)
            self.store(coef, duals)
        return iterations, gap <= tolerance

    cdef void load(self, const double[::1] coef, const double[::1] duals) noexcept nogil:
        cdef Py_ssize_t i, j
        self.problem.multiply(True, &duals[0], &self.state[0])
        for j in range(self.p):
            self.state[j] = coef[j] + self.step * self.state[j]
        self.problem.multiply(False, &coef[0], &self.row_work[0])
        for i in range(self.n):
            self.state[self.p + i] = (
                self.root[i] * (self.problem.y[i] - self.row_work[i])
                + self.step * duals[i] / self.root[i]
            )

    cdef void store(self, double[::1] coef, double[::1] duals) noexcept nogil:
        cdef Py_ssize_t i, j
        self.prox()
        for j in range(self.p):
            coef[j] = self.point[j]
        for i in range(self.n):
            duals[i] = (self.state[self.p + i] - self.point[self.p + i]) * self.root[i] / self.step

    cdef void prox(self) noexcept nogil:
        cdef Py_ssize_t i, j, k, g
        cdef double squares, shrink
        cdef double above = self.step * self.problem.tau, below = above - self.step
        cdef const double* x = &self.state[0]
        cdef const double* root = &self.root[0]
        cdef double* point = &self.point[0]
        for j in range(self.p):
            point[j] = copysign(max(fabs(x[j]) - self.step * self.problem.l1[j], 0), x[j])
        for g in range(self.problem.n_groups):
            squares = 0
            for k in range(self.problem.starts[g], self.problem.starts[g + 1]):
                j = self.problem.members[k]
                squares += point[j] * point[j]
            if squares > 0:
                shrink = max(1 - self.step * self.problem.l2[g] / sqrt(squares), 0)
                for k in range(self.problem.starts[g], self.problem.starts[g + 1]):
                    point[self.problem.members[k]] *= shrink
        x, point = x + self.p, point + self.p
        for i in range(self.n):
            point[i] = x[i] - min(max(x[i], below * root[i]), above * root[i])

    cdef int advance(self) except -1 nogil:
        cdef Py_ssize_t k, size = self.n + self.p
        cdef double* x = &self.state[0]
        cdef double* point = &self.point[0]
        cdef double* move = &self.move[0]
        self.prox()
        for k in range(size):
            move[k] = 2 * point[k] - x[k]
        self.project(move, move + self.p)
        for k in range(size):
            move[k] -= point[k]
            x[k] += RELAXATION * move[k]
        return spend(&self.work, 8.0 * self.n * self.p + 20.0 * size)

    cdef int project(self, double* b, double* z) except -1 nogil:
        """Move (b, z) to the nearest point with Z b + z = y."""
        cdef Py_ssize_t i, j
        cdef const double* y = &self.problem.y[0]
        cdef const double* root = &self.root[0]
        cdef double* solution = &self.solution[0]
        cdef double* image = &self.image[0]
        cdef double* error = &self.error[0]
        if self.is_tall:
            for i in range(self.n):
                z[i] = root[i] * y[i] - z[i] - image[i]
            self.times_transpose(z, error)
            for j in range(self.p):
                error[j] += b[j] - solution[j]
            self.correct()
            self.times(solution, image)
            for j in range(self.p):
                b[j] = solution[j]
            for i in range(self.n):
                z[i] = root[i] * y[i] - image[i]
        else:
            for j in range(self.p):
                image[j] += b[j]
            self.times(image, error)
            for i in range(self.n):
                error[i] = root[i] * y[i] - z[i] - solution[i] - error[i]
            self.correct()
            self.times_transpose(solution, image)
            for j in range(self.p):
                b[j] += image[j]
            for i in range(self.n):
                z[i] += solution[i]
        return 0

    cdef void times(self, const double* b, double* out) noexcept nogil:
        cdef Py_ssize_t i
        self.problem.multiply(False, b, out)
        for i in range(self.n):
            out[i] *= self.root[i]

    cdef void times_transpose(self, const double* z, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.row_work[i] = z[i] * self.root[i]
        self.problem.multiply(True, &self.row_work[0], out)

    cdef int correct(self) except -1 nogil:
        """solution += (I + G)^-1 error, for the smaller Gram matrix G."""
        cdef int one = 1, k
        cdef float unit = 1, zero = 0
        if not self.is_factored:
            return self.conjugate_gradients()
        narrow(self.side, &self.error[0], &self.single_in[0])
        ssymv(b"L", &self.side, &unit, <float*>&self.inverse[0, 0], &self.side,
              &self.single_in[0], &one, &zero, &self.single_out[0], &one)
        for k in range(self.side):
            self.solution[k] += self.single_out[k]
        return 0

    cdef int conjugate_gradients(self) except -1 nogil:
        cdef int side = self.side, k, _
        cdef double* residual = &self.error[0]
        cdef double* direction = &self.krylov[0, 0]
        cdef double* between = &self.krylov[1, 0]
        cdef double* product = &self.krylov[2, 0]
        cdef double squares = dot(side, residual, residual), previous, length
        cdef double goal = squares * GRADIENT_REDUCTION * GRADIENT_REDUCTION
        for k in range(side):
            direction[k] = residual[k]
        for _ in range(MOST_GRADIENT_STEPS):
            if not squares > goal:
                break
            if self.is_tall:
                self.times(direction, between)
                self.times_transpose(between, product)
            else:
                self.times_transpose(direction, between)
                self.times(between, product)
            for k in range(side):
                product[k] += direction[k]
            length = squares / dot(side, direction, product)
            for k in range(side):
                self.solution[k] += length * direction[k]
                residual[k] -= length * product[k]
            previous, squares = squares, dot(side, residual, residual)
            for k in range(side):
                direction[k] = residual[k] + squares / previous * direction[k]
            spend(&self.work, 8.0 * self.n * self.p)
        return 0

    cdef int extrapolate(self) except -1 nogil:
        """Try the mix of the cycle's states whose moves cancel best. Keep it if it moves less."""
        cdef double gram[CYCLE * CYCLE]
        cdef double mix[CYCLE]
        cdef int size = self.n + self.p, count = CYCLE, one = 1, failed, k
        cdef double unit = 1, zero = 0, total = 0, last
        dsyrk(b"L", b"T", &count, &size, &unit, &self.moves[0, 0], &size, &zero, gram, &count)
        last = gram[CYCLE * CYCLE - 1]
        for k in range(CYCLE):
            gram[k * (CYCLE + 1)] *= 1 + 1e-8
            mix[k] = 1
        dposv(b"L", &count, &one, gram, &count, mix, &count, &failed)
        for k in range(CYCLE):
            total += mix[k]
        if failed or not 0 < total < INFINITY:
            return 0
        total = 1 / total
        dgemv(b"N", &size, &count, &total, &self.states[0, 0], &size, mix, &one, &zero,
              &self.state[0], &one)
        self.advance()
        if not dot(size, &self.move[0], &self.move[0]) <= last:
            self.state[:] = self.states[CYCLE - 1]
        return 0
