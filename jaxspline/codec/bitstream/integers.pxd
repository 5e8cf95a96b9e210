cimport cython
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64, u64

cdef i64[::1] _HALVINGS
cdef short[::1] _STATE_OF
cdef int[16] _SUCCESSORS
cdef double[2] _OUTCOMES
cdef u64 _MASK
cdef double[::1] _HALVES
cdef i64 _DECISIONS
cdef double _MEMORY, _HALF_STEP

@cython.final
cdef class IntegerModel:
    cdef readonly RangeCoder coder
    cdef double[::1] states, first_states
    cdef int[::1] zeros, first_zeros
    cdef readonly double[7] weights
    cdef double[7] first_weights, slopes, estimates
    cdef double expected
    cdef i64 seen

    cpdef void reset(self) noexcept nogil
    @cython.locals(first=i64, row=i64)
    cdef void reset_for(self, double expected) noexcept nogil
    cdef void _reset_states(self, i64 start, i64 stop) noexcept nogil
    cdef void begin(self, double magnitude) noexcept nogil
    cdef inline double expect(self, double prior, double first_guide, double second_guide) noexcept nogil
    cdef inline void observe(self, double magnitude) noexcept nogil
    cdef void _descend(self) noexcept nogil
    cdef inline u64 _test(self, i64 state, u64 bit) noexcept nogil
    @cython.locals(scale=u64, below=u64, ones=double, count=double)
    cdef inline void _take(self, i64 state, u64 bit) noexcept nogil
    cdef inline i64 _decide(self, i64 state, u64 bit) noexcept nogil
    cdef inline i64 code(self, i64 value, double expected, int context, int sign_context) noexcept nogil
    @cython.locals(row=i64, bucket=i64)
    cdef inline i64 _code_magnitude(self, i64 magnitude, double expected, int context) noexcept nogil
    @cython.locals(row=i64, shift=int)
    cdef i64 _code_halved(self, i64 magnitude, double expected, i64 first) noexcept nogil
    @cython.locals(high=i64, width=i64, wanted=i64, extra=int)
    cdef i64 _code_buckets(self, i64 magnitude, i64 row, i64 bucket, int shift) noexcept nogil
    @cython.locals(state=int, magnitude=i64, negative=i64, odd=int, last=i64, before=i64)
    cdef void code_guided(self, i64[::1] values, const double[:, ::1] guides, bint trellis, int sign_contexts) noexcept nogil
