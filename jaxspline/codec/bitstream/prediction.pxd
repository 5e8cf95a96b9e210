cimport cython
from jaxspline.codec.bitstream.integers cimport IntegerModel
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64
from jaxspline.codec.bitstream.repeats cimport Repeats

cdef i64 _LARGEST
cdef i64[2] _SIDES

cpdef sample_model(coder)
cpdef remainder_model(coder)

@cython.locals(error=i64, whole=i64, a=double, b=double, c=double, d=double, context=int, sign=int, value=i64, side=i64, guess=i64, difference=i64, held=int, towards=int, size=int)
cdef void code_predicted(IntegerModel model, i64[::1] values, const double[::1] taps, const double[::1] offsets, double[::1] activity, double[::1] differences, double mean, Repeats repeats, bint guessed) noexcept nogil

cdef i64 _floor(double value) noexcept nogil

@cython.locals(away=i64, closed=i64)
cdef i64 _code_guessed(IntegerModel model, Repeats repeats, i64 error, i64 guess, int context, int sign) noexcept nogil

@cython.locals(latest=i64[9], eighth=int, last=i64, whole=i64, negative=int, context=int, sign=int)
cdef void code_remainders(IntegerModel model, i64[::1] values, const double[::1] estimates, double mean) noexcept nogil

cpdef void code_words(RangeCoder coder, i64[::1] words) noexcept nogil
