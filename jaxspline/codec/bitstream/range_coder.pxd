cimport cython
from jaxspline.codec.bitstream cimport scales

ctypedef long long i64
ctypedef unsigned long long u64

cdef u64 _MASK
cdef i64 _SLOTS, _CONTEXTS, _KEYS, _MANTISSA

@cython.final
cdef class RangeCoder:
    cdef readonly bint decoding
    cdef public bint failed
    cdef u64 low, range
    cdef readonly Py_ssize_t position
    cdef i64[::1] words
    cdef i64[1024] keys
    cdef int[:, :, ::1] counts

    @cython.locals(high=i64)
    cdef _load(self, const unsigned char[::1] data)
    cdef u64 _next_word(self) noexcept nogil
    cdef void carry(self) noexcept nogil
    cdef void raise_low(self, u64 amount) noexcept nogil
    cdef void _grow(self) noexcept with gil
    cdef void move_on(self) noexcept nogil
    cdef void narrow(self, u64 below, u64 frequency) noexcept nogil
    cdef i64 quantile(self) noexcept nogil
    cdef bint code_bit(self, bint bit, int ones) noexcept nogil
    @cython.locals(result=i64, piece=i64)
    cpdef i64 code_bits(self, i64 value, int width) noexcept nogil
    @cython.locals(key=i64, row=i64, letter=i64)
    cdef i64 _context(self, const char *name, int variant) noexcept nogil
    cdef bint _counted(self, i64 row, i64 slot, bint bit) noexcept nogil
    cpdef bint flag(self, const char *name, i64 variant, bint bit) noexcept nogil
    # Checking for an exception takes the GIL, so the values that signal one are unusual ones.
    @cython.locals(magnitude=i64, power=i64, wanted=i64, negative=bint)
    cpdef i64 small(self, const char *name, i64 variant, i64 value, i64 low, i64 high) except? 2000000000 nogil
    @cython.locals(code=i64, width=i64)
    cpdef i64 number(self, i64 value, i64 low, i64 high) except? 2000000000 nogil
    @cython.locals(odd=i64, exponent=int)
    cpdef double real(self, double value) except? -1e300 nogil
    cdef i64 _within(self, i64 value, i64 low, i64 high) except? 2000000000 nogil
    cdef int _refuse_number(self, i64 low, i64 high) except -1 with gil
    cdef int refuse(self, const char *what) except -1 with gil
    @cython.locals(low=object, spare=object, code=object)
    cpdef bytes finish(self)
