"""One group's penalty, and the minimizer of that penalty plus a diagonal quadratic."""

from libc.math cimport INFINITY, sqrt


cdef struct Penalty:
    # On a norm t, the slope is `slope` up to `knee`, then falls by `bend` a unit until it is zero
    # at `end`. The knee is infinite for the lasso, lam for SCAD and 0 for MCP.
    double slope, knee, bend, end


cdef inline Penalty linear(double slope) noexcept nogil:
    return Penalty(slope, INFINITY, 0, INFINITY)


cdef inline double slope_at(Penalty penalty, double t) noexcept nogil:
    return penalty.slope if t <= penalty.knee else penalty.bend * max(penalty.end - t, 0)


cdef inline double value_at(Penalty penalty, double t) noexcept nogil:
    t = min(t, penalty.end)
    cdef double beyond = max(t - penalty.knee, 0)
    return penalty.slope * t - penalty.bend * beyond * beyond / 2 if t > 0 else 0


cdef inline double norm(Py_ssize_t size, const double* x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(size):
        total += x[j] * x[j]
    return sqrt(total)


cdef inline double excess(
    Py_ssize_t size, const double* z, const double* h, double t, double slope
) noexcept nogil:
    """Positive if the minimizer's norm is over t, where the penalty has this slope."""
    cdef double total = -1
    cdef Py_ssize_t j
    for j in range(size):
        total += (z[j] / (h[j] * t + slope)) ** 2
    return total


cdef inline double radius(
    Py_ssize_t size, const double* z, const double* h, Penalty penalty
) noexcept nogil:
    """The norm of the point that `minimize` seeks.

    Needs ``||z|| > penalty.slope > 0`` and every ``h_j > penalty.bend``. Returns `penalty.end` for
    any norm from there on. On the piece where the slope is ``base - bend t``, the norm is the
    root of `excess`, to which Newton's method on ``(excess + 1)^-1/2`` climbs from below.
    """
    cdef double base = penalty.slope, bend = 0, t = 0, total, rate, share, inverse, step
    cdef Py_ssize_t j
    if penalty.bend > 0:
        if excess(size, z, h, penalty.end, 0) >= 0:
            return penalty.end
        if excess(size, z, h, penalty.knee, base) > 0:
            base, bend, t = penalty.bend * penalty.end, penalty.bend, penalty.knee
    if size == 1:
        return (abs(z[0]) - base) / (h[0] - bend)
    for _ in range(100):
        total = rate = 0
        for j in range(size):
            inverse = 1 / ((h[j] - bend) * t + base)
            share = (z[j] * inverse) ** 2
            total += share
            rate += share * (h[j] - bend) * inverse
        step = total * (sqrt(total) - 1) / rate
        t += step
        if step <= 1e-10 * t:
            break
    return t


cdef inline void minimize(
    Py_ssize_t size, double* z, const double* h, Penalty penalty, double t
) noexcept nogil:
    """Overwrite z with the x that minimizes ``sum_j (h_j x_j^2 / 2 - z_j x_j) + penalty(||x||)``.

    h must not increase. Where the penalty is too concave for that sum to be convex, its tangent
    at the present norm t stands in, which lies above it.
    """
    cdef double reach = norm(size, z), shrink = 0
    cdef Py_ssize_t j
    if h[size - 1] <= 1.01 * penalty.bend:
        penalty = linear(slope_at(penalty, t))
    if reach <= penalty.slope:
        shrink = INFINITY
    elif penalty.slope > 0:
        t = radius(1, &reach, h, penalty) if h[0] == h[size - 1] else radius(size, z, h, penalty)
        shrink = slope_at(penalty, t) / t
    for j in range(size):
        z[j] /= h[j] + shrink
