cimport cython
from jaxspline.codec.bitstream.lossless cimport LosslessCoder
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64
from jaxspline.codec.bitstream.residual cimport Residual, ResidualCoder
from jaxspline.codec.bitstream.synthesis cimport Synthesis

cdef i64 _ANY_KIND

cdef _write_residual(ResidualCoder lossy, Residual residual, i64 references)

@cython.locals(coder=RangeCoder, synthesis=Synthesis, lossy=ResidualCoder, residual=Residual, lossless=LosslessCoder, order=i64[16], values=double[:, ::1], own=double[::1], count=i64, position=i64, partial=bint, finite=bint, modelled=bint)
cpdef unpack(payload, shared, channels, i64 length, i64 start, i64 stop)

cdef bint _is_finite(const double[::1] values) noexcept nogil
