cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

cdef double _DITHER

@cython.locals(energies=double[:, ::1], b=double[16], a1=double[16], a2=double[16], first=double[16], second=double[16], values=double[20], gain=double, early=i64, late=i64, x=double, y=double, i=i64, lane=i64, vector=i64, k=i64, direction=i64, delay=i64)
cpdef filtered_energies(const double[::1] signal, const double[:, ::1] sections, i64 segment)

@cython.locals(least=double[::1], width=i64, total=double, count=double)
cpdef least_nearby(const double[:, ::1] sums, const double[::1] counts, widths, double least_count)
