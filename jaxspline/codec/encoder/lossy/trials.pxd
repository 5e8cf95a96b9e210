cimport cython
from jaxspline.codec.bitstream cimport dequantise, scales, wavelet
from jaxspline.codec.bitstream.range_coder cimport i64
from jaxspline.codec.bitstream.residual cimport Residual
from jaxspline.codec.bitstream.synthesis cimport Synthesis
from jaxspline.codec.encoder cimport forecast, quantiser
from jaxspline.codec.encoder.budget cimport Errors
from jaxspline.codec.encoder.lossy.mixes cimport MixFitter
from jaxspline.codec.encoder.quantiser cimport Quantiser

cdef int _STEPS_PER_OCTAVE, _UNDECIDED

@cython.final
cdef class Trials:
    cdef readonly Synthesis synthesis
    cdef readonly Residual residual
    cdef readonly Errors errors
    cdef readonly object forecast
    cdef readonly double[::1] coefficients, values
    cdef readonly double total
    cdef i64[::1] trellis, kept
    cdef double lagrange

    @cython.locals(edges=i64[::1], position=i64, i=i64, band=i64)
    cdef void _analyse(self, const double[::1] signal, MixFitter fitter, double level)
    cdef void _add_plateau(self, i64 start, i64 stop, double height) noexcept
    @cython.locals(same=bint, work=Quantiser)
    cpdef run(self, i64 step, const i64[::1] finer, double lagrange, double time_bits)
    @cython.locals(edges=i64[::1], scaled=double[::1], values=i64[::1], parents=i64[::1], has_parents=bint, saved=double, i=i64)
    cdef bint _quantise(self, i64 band, Quantiser work, double time_bits) noexcept nogil
