cimport cython
from jaxspline.codec.bitstream cimport prediction, scales, storage
from jaxspline.codec.bitstream.integers cimport IntegerModel
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64
from jaxspline.codec.bitstream.repeats cimport Repeats

cdef i64 _MOST_TAP, _MOST_VALUE, _MOST_FACTOR

cpdef void round_estimates(double[::1] estimates, double[::1] work, i64[::1] nearest) noexcept nogil

@cython.final
cdef class SourceCoder:
    cdef RangeCoder coder
    cdef IntegerModel model, remainders_model
    cdef Repeats repeats
    cdef i64[:, ::1] known, cross
    cdef double[:, ::1] activities
    cdef double[::1] estimates, work, weights
    cdef i64[48] lengths, chosen, factors
    cdef i64[16] activity_lengths
    cdef i64[32] taps
    cdef i64 count, precision, mean, order
    cdef bint derived, guessed

    cdef void remember(self, i64[::1] values) noexcept nogil
    cdef i64 _choose(self, i64 length) noexcept nogil
    @cython.locals(activity=double[::1], weights=double[::1])
    cpdef int code(self, i64[::1] values) except -1 nogil
    @cython.locals(estimates=double[::1])
    cdef int _code_derived(self, i64[::1] values, i64 references) except -1 nogil
    @cython.locals(nearest=i64[::1], total=double)
    cdef int code_near(self, i64[::1] values, double[::1] estimates) except -1 nogil
    @cython.locals(some=bint)
    cdef int _code_predictor(self, i64 references) except -1 nogil
    @cython.locals(slopes=double[::1])
    cdef void _predict_across(self, i64 references, double unit, double[::1] offsets) noexcept nogil
    cdef i64 _activity_row(self, i64 length) noexcept nogil
    cdef int _make_repeats(self) except -1 with gil
    cdef int _make_remainders_model(self) except -1 with gil
