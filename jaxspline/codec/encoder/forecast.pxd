cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double[::1] _STEPS, _ROUNDING
cdef i64 _BIN_SHIFT, _BIN_MASK, _FIRST_BIN

@cython.locals(energies=double[:, ::1], counts=int[:, ::1], bits=i64[::1], row=i64, level=i64, i=i64, start=i64, stop=i64, shift=i64, kept=i64, dropped=double, most=double)
cpdef errors_by_step(double[::1] coefficients, const i64[::1] edges, i64 segment)

@cython.locals(above=i64, low=double, high=double, share=double)
cpdef double step_for(const double[::1] errors, double target) noexcept nogil
