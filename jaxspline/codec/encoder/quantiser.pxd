cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _HALF_STEP, _LARGEST, _ROUNDS_UP, _SIGNIFICANT, _NEAR_WEIGHT, _MIDDLE_WEIGHT, _FAR_WEIGHT
cdef double _MEAN_WEIGHT, _PARENTS_WEIGHT, _PRIOR_WEIGHT, _LEAST_EXPECTED, _TAIL_SLOPE, _SIGN_BITS
cdef double _TRELLIS_DENSITY, _TRELLIS_LAGRANGE, _TABLE_UNIT
cdef i64 _NUDGE_LENGTH, _NEAR, _MIDDLE, _FAR, _TRELLIS_LENGTH, _LEAST_NUDGED, _MOST_NUDGE
cdef i64 _TABLE_SIZE, _MOST_INDEX
cdef i64[::1] _LEVEL_OF
cdef i64[8] _BRANCH_TO
cdef double[:, :, ::1] _BITS

@cython.locals(quantiser=Quantiser)
cpdef quantise(scaled, priors, bint trellis, double lagrange)

@cython.locals(count=i64)
cdef i64 significant(const double[::1] scaled) noexcept nogil
cdef bint suits_trellis(i64 length, i64 count) noexcept nogil
@cython.locals(unit=double, excess=double, count=i64, kept=i64, nudge=double)
cdef i64 nudge_of(const double[::1] scaled, const i64[::1] values, bint trellis) noexcept nogil

@cython.final
cdef class Quantiser:
    cdef i64[::1] sums
    cdef i64[:, ::1] choices
    cdef const double[::1] priors
    cdef bint has_priors
    cdef double mean, parents_scale

    @cython.locals(total=i64, i=i64)
    cdef void survey(self, const double[::1] scaled, const i64[::1] parents) noexcept nogil
    @cython.locals(expected=double, own=i64, j=i64, sides=i64)
    cdef inline double _expected(self, const i64[::1] parents, i64 i) noexcept nogil
    @cython.locals(saved=double, size=double, expected=double, below=i64, slope=double, bits=double, first_bits=double)
    cdef double round(self, const double[::1] scaled, const i64[::1] parents, double lagrange, i64[::1] values) noexcept nogil
    @cython.locals(totals=double[8], following=double[8], costs=double[4], size=double, tabled=double, to_zero=double, miss=double, lower=double, upper=double, below=i64, index=i64, point=i64, state=i64, other=i64, branch=i64, odd=i64, above=i64, subset=i64, last=i64, survivors=i64, upper_won=i64)
    cdef void follow_trellis(self, const double[::1] scaled, const i64[::1] parents, double lagrange, i64[::1] values) noexcept nogil

cdef i64 _rounded(double value) noexcept nogil
