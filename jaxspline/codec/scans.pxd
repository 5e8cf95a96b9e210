cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _INFINITY

@cython.locals(found=double[:, ::1], low=double, high=double, count=double, value=double, lows=double[32], highs=double[32], counts=double[32], lanes=i64, lane=i64, run=i64)
cpdef extents(const double[::1] samples, i64 segment)

@cython.locals(start=i64, stop=i64, probe=i64)
cpdef long_runs(const double[::1] samples, i64 shortest, i64 at_start, i64 at_end)
cdef bint _alike(double one, double other) noexcept

@cython.locals(rises=i64, falls=i64)
cpdef changes(const double[::1] values)

@cython.locals(leader=double, lead=i64, count=i64)
cpdef bint has_majority(const double[::1] values)
