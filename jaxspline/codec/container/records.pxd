cimport cython
from cpython.object cimport PyObject_GenericSetAttr

@cython.locals(names=tuple, records=list, column=list, row=Py_ssize_t, k=Py_ssize_t)
cpdef list from_columns(kind, columns)
