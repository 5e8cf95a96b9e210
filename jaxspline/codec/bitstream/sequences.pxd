cimport cython
from jaxspline.codec.bitstream.integers cimport IntegerModel
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64

cdef i64 _ANY

@cython.locals(guides=double[:, ::1])
cpdef code_series(IntegerModel model, i64[::1] values, const double[::1] priors, bint trellis)

cdef void code_bands(IntegerModel model, i64[::1] values, const i64[::1] edges, const double[::1] means, const i64[::1] trellis, double[::1] activity, double[:, ::1] guides) noexcept nogil
@cython.locals(total=double, scale=double, left=double, own=double, right=double)
cdef void _parents(const i64[::1] parents, double mean, double[::1] guide) noexcept nogil
cdef void _siblings(const double[::1] activity, double mean, double[::1] guide) noexcept nogil

@cython.locals(activity=double[::1])
cpdef code_templates(IntegerModel means, IntegerModel components, i64[:, :, ::1] coordinates, const i64[:, ::1] neighbours)

@cython.locals(own=double, others=double, coarser=double, earlier=double, value=i64, left=i64, right=i64)
cdef _code_template(IntegerModel model, i64[:, ::1] values, const i64[:, ::1] neighbours, double[::1] activity, double first)

@cython.locals(sign=i64, place=i64, gap=i64, count=i64)
cdef int code_sparse(RangeCoder coder, const char *name, i64[::1] values) except -1 nogil
