cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _NO_ERROR, _LARGEST_ERROR, _TO_BLAME

@cython.final
cdef class Errors:
    cdef const double[::1] samples, local, bounds, counts
    cdef readonly double[::1] squares, largest, windows
    cdef double window, scale
    cdef i64 segment, shorter, longer
    cdef bint open_start, open_end

    @cython.locals(total=double, worst=double, row=i64, overlapped=i64)
    cpdef double measure(self, const double[::1] restored) noexcept nogil
    @cython.locals(sums=double[32], tops=double[32], total=double, largest=double, error=double, run=i64, lanes=i64, lane=i64, first=i64)
    cdef void _measure_segment(self, const double[::1] restored, i64 row, i64 start, i64 stop) noexcept nogil
    @cython.locals(error=double)
    cdef inline double _error(self, const double[::1] restored, i64 i) noexcept nogil
    @cython.locals(squares=double, largest=double, missing=double, fewest=double, cut=bint, other=i64)
    cdef bint _may_break(self, i64 row, i64 reach) noexcept nogil
    @cython.locals(total=double, count=double, worst=double, error=double, whole=bint, first=i64, stop=i64, i=i64)
    cdef double _worst_window(self, const double[::1] restored, i64 row, i64 width) noexcept nogil
    @cython.locals(mean=double, blamed=bint)
    cdef double excess(self, i64 row) noexcept nogil
    cdef bint is_broken(self, i64 row) noexcept nogil
    @cython.locals(broken=bint)
    cpdef bint any_broken(self) noexcept nogil
    @cython.locals(count=i64, surplus=double, excess=double)
    cpdef over(self)
