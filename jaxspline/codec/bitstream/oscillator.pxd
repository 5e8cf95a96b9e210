cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

@cython.locals(cosines=double[::1], sines=double[::1], angles=double[::1], squares=double[::1])
cpdef phasors(i64 first, i64 count, i64 advance)

@cython.locals(turns=double[:, ::1], a=double, b=double)
cpdef add_wave(double[::1] signal, const double[:, ::1] envelopes, const double[:, ::1] hats, i64 frequency, i64 first=*)
