cimport cython
from jaxspline.codec.bitstream cimport scales
from jaxspline.codec.bitstream.range_coder cimport i64

@cython.locals(first=i64, row=i64)
cpdef void local_steps(double step, const i64[::1] finer, i64 segment, i64 level, double[::1] steps) noexcept nogil
cpdef void mix(const double[:, ::1] references, const i64[::1] factors, i64 precision, i64 start, double[::1] mixed) noexcept nogil
@cython.locals(value=i64, sign=int)
cpdef void add_values(const i64[::1] values, bint trellis, i64 nudge, const double[::1] steps, double[::1] total) noexcept nogil
