cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

@cython.final
cdef class _Tables:
    cdef i64[::1] added, order, ends
    cdef double[:, ::1] values, factor
    cdef i64[:, ::1] supports
    cdef bint filled

    cdef void fill(self) noexcept nogil
    @cython.locals(knots=i64[263], basis=double[4], first=i64, spline=i64, after=i64, before=i64, share=double, carried=double)
    cdef void _evaluate(self, i64 level) noexcept nogil
    @cython.locals(values=double[:, ::1], supports=i64[:, ::1], factor=double[:, ::1], column=double[257], total=double, first=i64, own=double, pivot=double)
    cdef void _factorise(self) noexcept nogil
    cdef void expand(self, const i64[::1] coordinates, double unit, double[::1] work, double[::1] curve) noexcept nogil

@cython.final
cdef class Basis:
    cdef readonly i64[::1] knots, order
    cdef readonly i64[:, ::1] neighbours
    cdef readonly object ends, width
    cdef _Tables tables

    @cython.locals(count=i64)
    cdef _add_levels(self, const i64[::1] free, int levels)
    @cython.locals(tables=_Tables, curves=double[:, ::1], work=double[::1])
    cpdef curves(self, const i64[:, ::1] coordinates, const double[::1] units)
    @cython.locals(tables=_Tables, dense=double[:, ::1])
    cpdef values(self)

@cython.locals(before=i64[257])
cdef i64 _refine(const i64[::1] free, i64[::1] knots, i64[:, ::1] neighbours, i64[::1] order, i64 count) noexcept
cdef _substitute(double[:, ::1] products, const double[:, ::1] factor)
