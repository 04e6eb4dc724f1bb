cimport cython

from ..model cimport Request

cdef Py_ssize_t _LONGEST

cdef bint _ends(list[Request] moment, Request request) except -1
@cython.locals(last=Request)
cdef list _agree(list[Request] moment)
