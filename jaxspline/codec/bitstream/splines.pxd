cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

@cython.final
cdef class Basis:
    cdef readonly object knots, ends, neighbours
    cdef object width, table

    @cython.locals(values=double[:, ::1], supports=i64[:, ::1], factor=double[:, ::1], knots=i64[::1], ends=i64[::1], order=i64[::1], work=i64[:, ::1], column=double[::1])
    cdef _tables(self)

@cython.locals(before=i64[::1])
cdef i64 _refine(const i64[::1] free, i64[::1] knots, i64[:, ::1] neighbours, i64[::1] order, i64 count) except -1

@cython.locals(basis=double[4], knots=i64[::1], rows=i64[::1], after=i64, before=i64, share=double, carried=double)
cdef void _evaluate(const i64[::1] added, const i64[::1] order, i64 first, i64 stop, i64[:, ::1] work, double[:, ::1] values, i64[:, ::1] supports) noexcept nogil

@cython.locals(total=double, first=i64, own=double, pivot=double)
cdef void _factorise(const double[:, ::1] values, const i64[:, ::1] supports, double[:, ::1] factor, double[::1] column) noexcept nogil

cdef _expand(double[:, ::1] work, const double[::1] units, const double[:, ::1] factor, const double[:, ::1] values, const i64[:, ::1] supports, double[:, ::1] result)
cdef _substitute(double[:, ::1] products, const double[:, ::1] factor)
