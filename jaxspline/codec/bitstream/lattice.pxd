cimport cython
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64

cdef i64 _MOST_PERIOD, _MOST_WIDTH, _MOST_DIVISOR, _MOST_NUMBER

@cython.final
cdef class LatticeCoder:
    cdef i64[512] taps
    cdef i64 period, width, divisor, offset, stride, phase

    cdef int code(self, RangeCoder coder) except -1 nogil
    cdef bint rescales(self) noexcept nogil
    cpdef i64 source_length(self, i64 length) noexcept nogil
    cpdef void apply(self, const i64[::1] source, double[::1] estimates) noexcept nogil
