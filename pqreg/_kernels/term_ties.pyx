"""Ties of one term's coefficients across groups, at a cost that is linear in the groups.

Near a fit, group k's loss at the term's coefficients b is about ``b'A_k b / 2 - z_k'b``. Groups
that share b add their A and z, and lower the loss by ``z'A^-1 z / 2``. This is k-means in the
metrics A_k, so it does not depend on how a factor is coded. A tie is split along its principal
direction, and single groups are then moved (Hartigan and Wong 1979). Label 0 holds b at zero.

A group's `moments` are the rows of ``[A_k, z_k]``, one after another.
"""

import numpy as np

from libc.math cimport INFINITY, lgamma, sqrt
from libc.stdlib cimport qsort

from pqreg._kernels.signals cimport spend

#: A direction with less than this share of a tie's information is not identified.
cdef double ALIASED = 1e-9
#: Damps a group's own estimate, as a share of the information of an average group.
cdef double DAMPING = 1e-3
cdef int MOST_SWEEPS = 12
cdef int POWER_STEPS = 8


cdef double eliminate(
    double* system, Py_ssize_t size, double least, bint skip_aliased
) noexcept nogil:
    """``z'A^-1 z / 2`` for ``system = [A, z]``, which is left triangular.

    A pivot of at most `least` is skipped, or else gives minus infinity.
    """
    cdef Py_ssize_t a, b, c, width = size + 1
    cdef double gain = 0, pivot, factor
    for a in range(size):
        pivot = system[a * width + a]
        if pivot <= least:
            if skip_aliased:
                continue
            return -INFINITY
        gain += system[a * width + size] * system[a * width + size] / (2 * pivot)
        for b in range(a + 1, size):
            factor = system[a * width + b] / pivot
            for c in range(b, width):
                system[b * width + c] -= factor * system[a * width + c]
    return gain


cdef void substitute(const double* system, Py_ssize_t size, double* solution) noexcept nogil:
    """Solve a system that `eliminate` has made triangular."""
    cdef Py_ssize_t a, b, width = size + 1
    for a in range(size - 1, -1, -1):
        solution[a] = system[a * width + size]
        for b in range(a + 1, size):
            solution[a] -= system[a * width + b] * solution[b]
        solution[a] /= system[a * width + a]


cdef inline double trace(const double* system, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t a
    for a in range(size):
        total += system[a * (size + 2)]
    return total


cdef int by_first(const void* left, const void* right) noexcept nogil:
    cdef double a = (<const double*>left)[0], b = (<const double*>right)[0]
    return (a > b) - (a < b)


cdef class TieEditor:
    """Edits a pattern so as to raise ``fall in loss + unit * sum of log(size!)``.

    The second part is there because uneven patterns are fewer, so the criterion penalizes them
    less. No edit makes a tie that cannot identify all of the term's `d` coefficients.
    """

    cdef const double[:, ::1] moments
    cdef Py_ssize_t K, d, width, n_values
    cdef double[::1] reward, gains, system, part, center, direction, image
    cdef double[:, ::1] sums, scores, deviations, ranked
    cdef Py_ssize_t[::1] labels, sizes, best_members
    cdef double work

    def __init__(self, moments, Py_ssize_t d, Py_ssize_t most_values, double unit):
        cdef Py_ssize_t size
        self.moments, self.K, self.d, self.width = moments, len(moments), d, d * (d + 1)
        self.reward = np.empty(self.K + 2)
        for size in range(self.K + 2):
            self.reward[size] = unit * lgamma(size + 1)
        self.gains, self.sums = np.empty(most_values + 2), np.empty((most_values + 2, self.width))
        self.sizes = np.empty(most_values + 2, dtype=np.intp)
        self.system, self.part = np.empty((2, self.width))
        self.center, self.direction, self.image = np.empty((3, d))
        self.scores, self.deviations = np.empty((2, self.K, d))
        self.ranked, self.best_members = np.empty((self.K, 2)), np.empty(self.K, dtype=np.intp)

    def neighbours(self, labels, bint may_zero):
        """These labels with single groups moved, after no other edit, a split, a merge, the
        zeroing of a tie or the freeing of the zeros. An edit that is impossible gives None."""
        found = []
        cdef int edit
        cdef bint done
        for edit in range(5):
            edited = labels.copy()
            self.labels, self.n_values = edited, labels.max()
            with nogil:
                self.tally()
                if edit == 0:
                    done = True
                elif edit == 1:
                    done = self.split()
                elif edit == 2:
                    done = self.merge()
                elif edit == 3:
                    done = may_zero and self.zero()
                else:
                    done = self.free()
                if done:
                    done = self.move_groups()
            found.append(edited if done else None)
        return found

    cdef double gain(
        self, const double* total, const double* other, double sign
    ) noexcept nogil:
        """The fall in loss of a tie with the moments ``total + sign * other``."""
        cdef Py_ssize_t a
        for a in range(self.width):
            self.system[a] = total[a] + sign * other[a]
        cdef double scale = max(trace(total, self.d), trace(&self.system[0], self.d))
        return eliminate(&self.system[0], self.d, ALIASED * scale, False)

    cdef void tally(self) noexcept nogil:
        cdef Py_ssize_t k, a, c
        self.sums[:, :] = 0
        self.sizes[:] = 0
        for k in range(self.K):
            self.sizes[self.labels[k]] += 1
            for a in range(self.width):
                self.sums[self.labels[k], a] += self.moments[k, a]
        self.gains[0] = 0
        for c in range(1, self.n_values + 1):
            self.gains[c] = self.gain(&self.sums[c, 0], &self.sums[c, 0], 0)

    cdef void join(self, Py_ssize_t gone, Py_ssize_t kept) noexcept nogil:
        """Put one tie into another with a lower label, and close the gap."""
        cdef Py_ssize_t k
        for k in range(self.K):
            if self.labels[k] == gone:
                self.labels[k] = kept
            elif self.labels[k] > gone:
                self.labels[k] -= 1
        self.n_values -= 1
        self.tally()

    cdef double joining_reward(self, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
        return self.reward[m + n] - self.reward[m] - self.reward[n]

    cdef bint merge(self) noexcept nogil:
        cdef Py_ssize_t a, b, gone = 0, kept = 0
        cdef double best = -INFINITY, change
        for a in range(1, self.n_values):
            for b in range(a + 1, self.n_values + 1):
                change = self.gain(&self.sums[a, 0], &self.sums[b, 0], 1)
                change += self.joining_reward(self.sizes[a], self.sizes[b])
                change -= self.gains[a] + self.gains[b]
                if change > best:
                    best, gone, kept = change, b, a
        if gone:
            self.join(gone, kept)
        return gone > 0

    cdef bint zero(self) noexcept nogil:
        cdef Py_ssize_t c, gone = 0
        cdef double best = -INFINITY, change
        for c in range(1, self.n_values + 1):
            change = self.joining_reward(self.sizes[0], self.sizes[c]) - self.gains[c]
            if change > best:
                best, gone = change, c
        if gone:
            self.join(gone, 0)
        return gone > 0

    cdef bint free(self) noexcept nogil:
        cdef Py_ssize_t k
        if not self.sizes[0]:
            return False
        self.n_values += 1
        for k in range(self.K):
            if not self.labels[k]:
                self.labels[k] = self.n_values
        self.tally()
        return True

    cdef bint split(self) noexcept nogil:
        """Cut in two the tie that gains most by it."""
        cdef Py_ssize_t c, i, a, size, cut, best_cut = 0
        cdef double best = -INFINITY, change
        for c in range(1, self.n_values + 1):
            size, cut = self.sizes[c], 0
            if size < 2 or self.gains[c] == -INFINITY:
                continue
            self.rank_members(c)
            self.part[:] = 0
            for i in range(1, size):
                for a in range(self.width):
                    self.part[a] += self.moments[<Py_ssize_t>self.ranked[i - 1, 1], a]
                change = self.gain(&self.part[0], &self.part[0], 0) - self.gains[c]
                change += self.gain(&self.sums[c, 0], &self.part[0], -1)
                change -= self.joining_reward(i, size - i)
                if change > best:
                    best, cut, best_cut = change, i, i
            for i in range(cut):
                self.best_members[i] = <Py_ssize_t>self.ranked[i, 1]
        if best_cut:
            self.n_values += 1
            for i in range(best_cut):
                self.labels[self.best_members[i]] = self.n_values
            self.tally()
        return best_cut > 0

    cdef void rank_members(self, Py_ssize_t c) noexcept nogil:
        """Sort a tie's groups by their own estimates, along the direction of most dissent."""
        cdef Py_ssize_t k, i = 0, a, b, d = self.d, size = self.sizes[c], _
        cdef double dissent, most = -1, along, length
        self.gain(&self.sums[c, 0], &self.sums[c, 0], 0)
        substitute(&self.system[0], d, &self.center[0])
        for k in range(self.K):
            if self.labels[k] != c:
                continue
            for a in range(self.width):
                self.system[a] = self.moments[k, a] + DAMPING * self.sums[c, a] / size
            for a in range(d):
                for b in range(d):
                    self.system[a * (d + 1) + d] -= self.system[a * (d + 1) + b] * self.center[b]
                self.scores[i, a] = self.system[a * (d + 1) + d]
            dissent = eliminate(&self.system[0], d, 0, True)
            substitute(&self.system[0], d, &self.deviations[i, 0])
            if dissent > most:
                most = dissent
                self.direction[:] = self.scores[i]
            self.ranked[i, 1] = k
            i += 1
        for _ in range(POWER_STEPS):
            self.image[:] = 0
            for i in range(size):
                along = 0
                for a in range(d):
                    along += self.deviations[i, a] * self.direction[a]
                self.ranked[i, 0] = along
                for a in range(d):
                    self.image[a] += along * self.scores[i, a]
            length = 0
            for a in range(d):
                length += self.image[a] * self.image[a]
            if d == 1 or length == 0:
                break
            for a in range(d):
                self.direction[a] = self.image[a] / sqrt(length)
        qsort(&self.ranked[0, 0], size, 2 * sizeof(double), by_first)

    cdef bint move_groups(self) noexcept nogil:
        """Move each group to its best tie. False if a tie is not identified."""
        cdef Py_ssize_t k, c, a, own, target, _
        cdef double left, joined, best, change, target_gain = 0
        cdef bint moved
        for c in range(1, self.n_values + 1):
            if self.gains[c] == -INFINITY:
                return False
        for _ in range(MOST_SWEEPS):
            moved = False
            for k in range(self.K):
                own = target = self.labels[k]
                if self.sizes[own] == 1:
                    continue
                left = self.gain(&self.sums[own, 0], &self.moments[k, 0], -1) if own else 0
                best = self.gains[own] - left + self.joining_reward(self.sizes[own] - 1, 1)
                for c in range(self.n_values + 1):
                    if c == own or not self.sizes[c]:
                        continue
                    joined = self.gain(&self.sums[c, 0], &self.moments[k, 0], 1) if c else 0
                    change = joined - self.gains[c] + self.joining_reward(self.sizes[c], 1)
                    if change > best:
                        best, target, target_gain = change, c, joined
                if target != own:
                    for a in range(self.width):
                        self.sums[own, a] -= self.moments[k, a]
                        self.sums[target, a] += self.moments[k, a]
                    self.sizes[own] -= 1
                    self.sizes[target] += 1
                    self.gains[own], self.gains[target] = left, target_gain
                    self.labels[k], moved = target, True
            spend(&self.work, 10.0 * self.K * (self.n_values + 1) * self.width * self.d)
            if not moved:
                break
        return True


def falls_in_loss(
    const double[:, ::1] moments,
    const double[:, :, ::1] coupling,
    const Py_ssize_t[:, ::1] patterns,
):
    """The maximum of ``z'b - b'(A - C C')b / 2`` under each pattern.

    A is block-diagonal. `coupling` is C, as groups x the term's columns x anything: it allows for
    the adjustment of the other terms.
    """
    cdef Py_ssize_t K = coupling.shape[0], d = coupling.shape[1], m = coupling.shape[2]
    cdef Py_ssize_t most = d * np.max(patterns, initial=0), row, k, a, b, j, size, first
    result = np.empty(patterns.shape[0])
    cdef double[::1] falls = result, system = np.empty(most * (most + 1) + 1)
    cdef double[:, ::1] summed = np.empty((most, m))
    cdef double least, work = 0
    with nogil:
        for row in range(patterns.shape[0]):
            size = 0
            for k in range(K):
                size = max(size, d * patterns[row, k])
            system[:] = 0
            summed[:, :] = 0
            for k in range(K):
                first = d * (patterns[row, k] - 1)
                for a in range(d if first >= 0 else 0):
                    for b in range(d):
                        system[(first + a) * (size + 1) + first + b] += moments[k, a * (d + 1) + b]
                    system[(first + a) * (size + 1) + size] += moments[k, a * (d + 1) + d]
                    for j in range(m):
                        summed[first + a, j] += coupling[k, a, j]
            least = ALIASED * trace(&system[0], size)
            for a in range(size):
                for b in range(a, size):
                    for j in range(m):
                        system[a * (size + 1) + b] -= summed[a, j] * summed[b, j]
            falls[row] = eliminate(&system[0], size, least, True)
            spend(&work, 2.0 * K * d * (d + m) + 1.0 * size * size * (size + m))
    return result
