cimport cython
from jaxspline.codec.bitstream cimport scales, wavelet
from jaxspline.codec.bitstream.integers cimport IntegerModel
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _DENSE, _HALF_STEP
cdef i64 _LEAST_PATH

@cython.locals(count=i64)
cdef _mark_dense(const double[::1] priors, unsigned char[::1] dense)

@cython.locals(part=i64[::1], guides=double[:, ::1], count=i64, trellis=int)
cdef _code(IntegerModel model, i64[::1] values, const double[::1] priors, const unsigned char[::1] dense)

@cython.locals(steps=double[::1])
cdef _restore(const i64[::1] values, const unsigned char[::1] dense, const i64[::1] depths, double[:, ::1] rows)

cdef _fill_priors(const i64[::1] depths, const i64[:, ::1] sizes, i64 length, double[::1] priors)
