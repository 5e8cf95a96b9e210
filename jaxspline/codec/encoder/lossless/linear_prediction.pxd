cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef i64 _RECENT

@cython.locals(found=double[::1], total=i64, n=i64)
cdef _loudness(const i64[::1] values, const i64[::1] places)

cdef _fill(double[:, ::1] rows, const i64[::1] values, const i64[::1] places, const double[::1] weights, i64 first, i64 change, i64 count)
