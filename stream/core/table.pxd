cimport cython

from ..model cimport Request
from . cimport gcapi as collector
from .links cimport Link, Part

@cython.final
cdef class Record(Link):
    cdef public object key, entry, page, wrapping
    cdef public Request latest
    cdef public dict[Request, object] crowd
    cdef public double weight, ahead
    cdef public long long size
    cdef public bint listed, resident, pinned, planned, overtaken, owed

    cdef bint awaits(self, Request request) except -1

@cython.final
cdef class Table(Part):
    cdef public dict[object, Record] records
    cdef public Py_ssize_t resident
    cdef public bint hiding

    cpdef Record find(self, key)
    cpdef Record open(self, key)
    cdef release(self, Record record)
    cdef hide(self, Part part)
    cdef stop_hiding(self)
