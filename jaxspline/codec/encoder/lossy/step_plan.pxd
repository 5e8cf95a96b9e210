cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64
from jaxspline.codec.encoder cimport forecast
from jaxspline.codec.encoder.budget cimport Errors

cdef i64 _FINER_PER_OCTAVE, _MOST_FINER
cdef double[::1] _LOG_STEPS
cdef double _INFINITY, _STEP_PER_BOUND, _STEP_PER_NOISE, _LOCAL_SHARE, _LEAST_PER_ROUNDING, _OVERSHOOT
cdef double _LEAST_TIGHTENING, _TIGHTENING, _MOST_TIGHTENING

cpdef double less_rounding(double mean_square, double rounding) noexcept
cdef double _step_under(double bound, double rounding, double noise) noexcept

@cython.final
cdef class StepPlan:
    cdef const double[:, ::1] errors
    cdef double[::1] totals, ceilings
    cdef readonly i64[::1] finer
    cdef readonly double step
    cdef readonly bint coarsest

    @cython.locals(most=double, low=double, high=double, share=double, ceiling=double, under=double, above=i64)
    cdef void _set_ceilings(self, const double[::1] local, const double[::1] bounds, double window, double rounding, i64 segment, double noise) noexcept
    @cython.locals(highest=double, most=double, octave=double, finer=double)
    cpdef double choose(self, double target) noexcept
    @cython.locals(above=i64, share=double, low=double, high=double)
    cdef double _error_at_ceiling(self, i64 row) noexcept
    @cython.locals(excess=double, used=double, octaves=double, row=i64)
    cpdef void tighten(self, i64 first, Errors errors) noexcept
