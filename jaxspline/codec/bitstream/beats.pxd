cimport cython
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64

cdef double[:, ::1] _TAPS

cpdef code_clusters(RangeCoder coder, i64[::1] clusters, int count)

@cython.locals(members=i64[16])
cpdef count_members(const i64[::1] clusters, int count)
cpdef clusters_within(const i64[::1] clusters, const i64[::1] places, i64 width, i64 start, i64 stop)
cpdef spread_weights(const double[:, :] rows, i64 cluster, const i64[::1] clusters, double[:, ::1] weights)

@cython.locals(beat=double[::1], value=double, weight=double, opening=i64, first=i64, last=i64, mean=i64, k=i64, end=i64, rest=i64)
cpdef overlap_add(double[:, ::1] total, const double[:, :, ::1] templates, const i64[::1] firsts, const i64[::1] clusters, const double[:, ::1] weights, const i64[::1] places, i64 start, i64 stop)
