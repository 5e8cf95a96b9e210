cimport cython

cdef int octave_of(double size) noexcept nogil
cpdef double size_of(long long code, int per_octave) noexcept nogil
cpdef long long code_of(double size, int per_octave) noexcept nogil
