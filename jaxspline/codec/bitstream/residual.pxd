cimport cython
from jaxspline.codec.bitstream cimport scales, sequences
from jaxspline.codec.bitstream.integers cimport IntegerModel
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64

cdef i64 _MOST_FACTOR, _MOST_PRECISION, _MOST_FINER, _NUDGE_LENGTH, _SPARSE

@cython.final
cdef class Residual:
    cdef public i64[:, ::1] factors, plateaus
    cdef public i64[::1] precisions, used, trellis, nudges, finer, values, corrections
    cdef public double[::1] heights
    cdef public i64 step, n_plateaus
    cdef public bint corrected
    cdef public double spacing

    cdef _carve(self, i64[::1] room, i64 bands, i64 segments, i64 length)

@cython.final
cdef class ResidualCoder:
    cdef RangeCoder coder
    cdef IntegerModel bands_model, corrections_model
    cdef const i64[::1] edges
    cdef i64[::1] changes
    cdef double[::1] activity, means
    cdef double[:, ::1] guides

    cpdef int code(self, Residual residual, i64 references) except -1 nogil
    @cython.locals(code=i64, nudge=i64, change=i64, trellis=bint)
    cdef int _code_bands(self, Residual residual) except -1 nogil
    cdef int _code_finer(self, i64[::1] finer) except -1 nogil
    @cython.locals(count=i64, code=i64)
    cdef int _code_corrections(self, Residual residual) except -1 nogil
    @cython.locals(start=i64, stop=i64)
    cdef int _code_plateaus(self, Residual residual) except -1 nogil

@cython.locals(total=double)
cdef double _mean(const i64[::1] values) noexcept nogil

@cython.locals(precision=i64, factor=i64, mixed=bint, wanted=bint, changed=bint)
cpdef int code_mixes(RangeCoder coder, i64[:, ::1] factors, i64[::1] precisions, i64 references) except -1 nogil
