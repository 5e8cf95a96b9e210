cimport cython
from jaxspline.codec.bitstream.range_coder cimport i64

@cython.locals(energies=double[:, ::1], b=double[14], a1=double[14], a2=double[14], first=double[14], second=double[14], values=double[16], gain=double, early=i64, late=i64, x=double, y=double, i=i64, lane=i64, pair=i64)
cpdef filtered_energies(const double[::1] signal, const double[:, ::1] sections, i64 segment)

@cython.locals(least=double[::1], width=i64, total=double, count=double)
cpdef least_nearby(const double[:, ::1] sums, const double[::1] counts, widths, double least_count)
