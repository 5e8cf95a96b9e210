cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64
from jaxspline.codec.encoder cimport regression
from jaxspline.codec.encoder.regression cimport Regression

cdef i64 _SAMPLE, _REACH, _MOST_FACTOR, _MOST_PRECISION
cdef double _QUIET, _SELECTION_BITS, _NEW_BITS, _BITS_PER_BIT, _NONE_BITS, _PRECISION_SCALE

@cython.final
cdef class MixFitter:
    cdef Regression fit
    cdef double[:, ::1] rows

    @cython.locals(none=double, new=double, old=double, count=i64)
    cdef void choose(self, const double[::1] target, const double[:, ::1] references, const i64[::1] edges, double level, i64[:, ::1] factors, i64[::1] precisions) noexcept nogil
    cdef double _bits(self, const i64[::1] factors, i64 precision, i64 count, double level) noexcept nogil
    @cython.locals(own=double[::1], weights=double[::1], energy=double, total=double, nearby=double, product=double, i=i64, size=i64, stride=i64)
    cdef bint _take_moments(self, const double[::1] target, const double[:, ::1] references, i64 start, i64 count, double level) noexcept nogil
    @cython.locals(strongest=double, tolerable=double, wanted=double, precision=i64, bits=i64)
    cdef i64 _round(self, i64 count, double level, i64[::1] factors) noexcept nogil

@cython.locals(sums=double[4])
cdef double _dot(const double[::1] one, const double[::1] other) noexcept nogil
