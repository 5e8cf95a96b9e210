cimport cython

ctypedef long long i64

@cython.locals(values=i64[::1], count=Py_ssize_t, value=i64, octet=cython.uchar, size=int)
cpdef read_varints(bytes data)
