cimport cython
from jaxspline.codec.bitstream cimport scales
from jaxspline.codec.bitstream.range_coder cimport i64
from jaxspline.codec.bitstream.residual cimport Residual
from jaxspline.codec.bitstream.synthesis cimport Synthesis
from jaxspline.codec.encoder.budget cimport Errors

cdef double _SHRINK, _MARGIN, _MOST_MULTIPLE
cdef int _ROUNDS, _SPACING_BITS

@cython.locals(plain=double[::1], first=double[::1], thresholds=double[::1], relative=double, largest=double, least=double, most=double)
cpdef bint correct(Synthesis synthesis, Residual residual, double[::1] values, Errors errors, storage) except -1

@cython.locals(least=double, certain=double, lower=double)
cdef double _lower(double[::1] thresholds, Errors errors, const double[::1] first, int number) noexcept nogil
@cython.locals(widest=double, exponent=int)
cdef double _spacing(double reach, double relative, double largest) noexcept nogil
@cython.locals(miss=double, multiple=i64, i=i64)
cdef void _quantise(const double[::1] plain, Errors errors, const double[::1] first, const double[::1] thresholds, Residual residual) noexcept nogil
