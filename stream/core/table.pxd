cimport cython

from ..model cimport Request
from . cimport gcapi as collector
from .links cimport Link, Part, flag

cdef class Record(Link):
    cdef public flag in_table, known, resident, pinned, planned, overtaken, owed
    cdef public object key, page, wrapping
    cdef public Request latest
    cdef public dict[Request, object] crowd
    cdef public Record staler, fresher
    cdef public double ahead, loaded_weight
    cdef public long long loaded_size

    cdef begin(self, key)
    cdef bint awaits(self, Request request) except -1

@cython.locals(record=Record)
cpdef Record new_record(type kind, key)

@cython.final
cdef class Table(Part):
    cdef public dict[object, Record] records
    cdef public type kind
    cdef public Py_ssize_t resident
    cdef public bint hiding

    cpdef Record find(self, key)
    cpdef Record open(self, key)
    cdef release(self, Record record)
    cdef hide(self, part)
    cdef stop_hiding(self)
