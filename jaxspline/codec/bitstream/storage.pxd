cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _LARGEST_SINGLE, _LARGEST_DOUBLE

cdef void inward(const double[::1] values, i64 exponent, double centre, double[::1] signal) noexcept nogil
cdef void outward(const double[::1] signal, i64 exponent, double centre, double[::1] values) noexcept nogil
cdef void round_within(double[::1] values, double low, double high) noexcept nogil

@cython.final
cdef class Storage:
    cdef int[16] kinds
    cdef double[16] lows, highs
    cdef float[::1] single

    cpdef void store(self, i64 row, double[::1] values) noexcept nogil
