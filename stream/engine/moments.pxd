cimport cython

from ..model cimport Request

cdef bint _ends(list[Request] moment, Request request) except -1
@cython.locals(last=Request)
cdef list _agree(list[Request] moment)
