cimport cython
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64

cdef i64[21] _OFTEN
cdef double[4] _OUTCOMES
cdef double[2] _LEAST_RATES
cdef i64[2] _STEPS
cdef double _MEMORY

@cython.final
cdef class Repeats:
    cdef RangeCoder coder
    cdef i64[::1] table
    cdef double[320] rates, counts
    cdef i64[5] hashes, slots, states
    cdef i64 value, fetched
    cdef double rate

    @cython.locals(rates=double[5], best=i64, below=i64, tally=i64, hits=i64, misses=i64, seldom=i64, agrees=i64)
    cdef bint offer(self, i64 linear) noexcept nogil
    cdef bint code(self, bint hit) noexcept nogil
    @cython.locals(slot=i64, state=i64, hit=i64, following=i64[5], tally=i64, guess=i64, beaten=i64, count=double, symbol=i64, shorter=i64, order=i64)
    cdef void observe(self, i64 difference) noexcept nogil
