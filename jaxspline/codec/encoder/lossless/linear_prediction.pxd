cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef i64 _RECENT, _RUN

@cython.locals(found=double[::1], lag=i64, at=i64, first=i64)
cdef _loudness(const double[::1] differences, const i64[::1] starts)

@cython.locals(at=i64, first=i64)
cdef _fill(double[:, ::1] rows, const double[::1] differences, const i64[::1] starts, const double[::1] weights, i64 lag, i64 change, i64 count)

@cython.locals(n=i64, at=i64)
cdef _fill_curvature(double[::1] row, const i64[::1] values, const i64[::1] starts, const double[::1] weights)
