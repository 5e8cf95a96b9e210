cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef i64 _TILE

@cython.locals(rows=double[:, ::1], depths=i64[::1], work=double[::1], length=i64)
cdef _transformed(values, depth, bint back)

@cython.locals(even=double[516], odd=double[516], i=i64, tile=i64, first=i64, evens=i64, odds=i64)
cdef void analyse(double[::1] signal, i64 depth, double[::1] work) noexcept nogil

cdef i64 first_needed(i64 start, i64 level) noexcept nogil
cdef i64 last_needed(i64 stop, i64 level) noexcept nogil

@cython.locals(even=double[516], odd=double[516], i=i64, tile=i64, first=i64, evens=i64, odds=i64)
cdef void synthesise(const double[::1] coefficients, i64 depth, i64 start, i64 stop, double[::1] signal) noexcept nogil

cdef void _lift_odd(double *even, i64 evens, double *odd, i64 odds, double weight) noexcept nogil
cdef void _lift_even(double *even, i64 evens, double *odd, i64 odds, double weight) noexcept nogil
