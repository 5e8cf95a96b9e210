cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef i64 _LARGEST_ERROR

@cython.locals(i=i64)
cdef _fill_priors(const i64[:, ::1] spreads, const i64[::1] clusters, double unit, double[::1] priors)

@cython.locals(tick=i64, usual=i64, shifts=i64[:, ::1], reach=i64, taps=i64[::1], deviations=i64[::1], places=i64[::1], i=i64, lag=i64, ticks=i64, total=i64, interval=i64)
cpdef places_of(rhythm, i64 first, const i64[::1] errors, const i64[::1] clusters, i64 last)
