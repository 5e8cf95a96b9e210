cimport cython
from jaxspline.codec.bitstream cimport prediction, sources
from jaxspline.codec.bitstream.lattice cimport LatticeCoder
from jaxspline.codec.bitstream.range_coder cimport RangeCoder, i64
from jaxspline.codec.bitstream.sources cimport SourceCoder

cdef i64 _INTEGERS, _SINGLES, _DOUBLES, _PALETTE, _LATTICE, _ALL_BUT_SIGN

@cython.final
cdef class LosslessCoder:
    cdef RangeCoder coder
    cdef readonly SourceCoder sources
    cdef LatticeCoder lattice
    cdef object last_lattice, palette_lead
    cdef i64[::1] integers, extra, base, double_bits
    cdef int[::1] single_bits
    cdef double[::1] doubles, estimates, palette
    cdef float[::1] singles
    cdef i64 length, kind
    cdef bint new_lattice, based

    cpdef write(self, lead, bint modelled)
    @cython.locals(integers=i64[::1], bits=i64)
    cdef int read(self, double[::1] values, bint modelled, i64 most_kind) except -1 nogil
    @cython.locals(integers=i64[::1], may=bint, based=bint)
    cdef int _code(self, bint modelled, i64 most_kind) except -1 nogil
    cdef void _add_base(self) noexcept nogil
    @cython.locals(own=LosslessCoder)
    cdef int _code_palette(self) except -1 with gil
