cimport cython
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64, u64

cdef i64[::1] _HALVINGS
cdef short[::1] _STATE_OF
cdef i64[:, ::1] _SUCCESSORS
cdef double[::1] _HALVES
cdef i64 _DECISIONS
cdef double _MEMORY, _HALF_STEP

@cython.final
cdef class IntegerModel:
    cdef readonly RangeCoder coder
    cdef double[::1] states, first_states
    cdef readonly double[7] weights
    cdef double[7] first_weights, slopes, estimates
    cdef double expected
    cdef i64 seen

    cpdef void reset(self) noexcept nogil
    @cython.locals(first=i64, row=i64)
    cdef void reset_for(self, double expected) noexcept nogil
    cdef void begin(self, double magnitude) noexcept nogil
    cdef inline double expect(self, double prior, double first_guide, double second_guide) noexcept nogil
    cdef inline void observe(self, double magnitude) noexcept nogil
    cdef void _descend(self) noexcept nogil
    @cython.locals(frequency=u64, scale=u64, below=u64)
    cdef inline bint _decide(self, i64 state, bint bit) noexcept nogil
    @cython.locals(row=i64)
    cdef inline i64 code(self, i64 value, double expected, int context, int sign_context) noexcept nogil
    @cython.locals(row=i64, shift=int)
    cdef i64 _code_halved(self, i64 value, double expected, i64 first, int sign_context) noexcept nogil
    @cython.locals(high=i64, width=i64, wanted=i64, extra=int)
    cdef i64 _code_buckets(self, i64 value, i64 row, i64 bucket, int shift, int sign_context) noexcept nogil
    @cython.locals(signs=int, state=i64, value=i64, odd=int, last=int, before=int)
    cdef void code_guided(self, i64[::1] values, const double[:, ::1] guides, bint trellis, int sign_contexts) noexcept nogil
