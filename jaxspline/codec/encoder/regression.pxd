cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _COLLINEAR, _NEGLIGIBLE

@cython.final
cdef class Regression:
    cdef readonly double[:, ::1] moments
    cdef double[:, ::1] swept
    cdef readonly i64[::1] order
    cdef i64[::1] free
    cdef readonly i64 target, taken

    cpdef void begin(self, i64 regressors) noexcept nogil
    cpdef double variance(self, i64 row) noexcept nogil
    cpdef double residual(self) noexcept nogil
    cpdef bint can_take(self, i64 row) noexcept nogil
    cpdef void take(self, i64 row) noexcept nogil
    @cython.locals(best=i64, gain=double, own=double)
    cpdef void select(self, i64 count, double noise, double cost, i64 most) noexcept nogil
    @cython.locals(rest=double, rank=i64, later=i64)
    cpdef void round(self, i64 taken, i64 precision, i64 most, i64[::1] factors) noexcept nogil
    @cython.locals(total=double, product=double)
    cpdef double residual_of(self, const i64[::1] factors, i64 precision) noexcept nogil

cpdef double bits(double variance, i64 count, double noise) noexcept nogil
