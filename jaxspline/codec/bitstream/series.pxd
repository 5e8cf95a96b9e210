cimport cython
from jaxspline.codec.bitstream cimport scales
from jaxspline.codec.bitstream.range_coder cimport i64

cdef _fill_priors(const i64[::1] depths, const i64[:, ::1] sizes, i64 length, double[::1] priors)
