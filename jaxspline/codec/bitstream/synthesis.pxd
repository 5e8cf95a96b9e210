cimport cython
from jaxspline.codec.bitstream cimport dequantise, scales, storage, wavelet
from jaxspline.codec.bitstream.range_coder cimport i64
from jaxspline.codec.bitstream.residual cimport Residual
from jaxspline.codec.bitstream.storage cimport Storage

@cython.final
cdef class Synthesis:
    cdef readonly i64 start, stop, segment, depth, leads, position
    cdef readonly i64[::1] edges
    cdef readonly double[:, ::1] rendered, coefficients
    cdef readonly double[::1] prediction
    cdef readonly Storage storage
    cdef double[:, ::1] signals, weights
    cdef i64[16] rows, exponents, sources
    cdef double[16] centres

    cdef i64 level_of(self, i64 band) noexcept nogil
    cdef void _predict(self) noexcept nogil
    cpdef void predicted(self, double[::1] values) noexcept nogil
    @cython.locals(own=double[::1], factors=i64[::1], some=bint)
    cdef bint _dequantise(self, Residual residual, double[::1] steps) noexcept nogil
    @cython.locals(own=double[::1], coefficients=double[::1])
    cpdef void restore(self, Residual residual, double[::1] values) noexcept nogil
    cpdef void correct(self, Residual residual, double[::1] values) noexcept nogil
    @cython.locals(needed=bint)
    cpdef void keep(self, double[::1] values, bint lossless) noexcept nogil
