cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef i64 _PHASES
cdef float[:, ::1] _TAPS

@cython.locals(windows=float[:, :, ::1], totals=float[::1], nearest=i64[::1], firsts=i64[:, ::1], taps=float[:, :, ::1], shares=float[::1], total=float, x=i64, at=i64, phase=i64, start=i64)
cpdef cut(const float[:, ::1] signal, const i64[::1] places, const float[::1] overlap_weights, i64 points, i64 length)

@cython.locals(early=float, late=float, middle=float, x=i64, opening=i64, phase=i64)
cpdef subtract(float[:, ::1] signal, const float[:, :, ::1] beats, const i64[::1] places)
