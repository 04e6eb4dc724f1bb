cimport cython

from .. cimport libm as math
from ..model cimport Request
from .links cimport Part
from .table cimport Record, Table

cdef Py_ssize_t _SPARE_MOVES

@cython.final
cdef class Move(Part):
    cdef public str op
    cdef public Record record
    cdef public Request request

@cython.final
cdef class Moves(Part):
    cdef public Py_ssize_t count
    cdef public list[Move] made

    cpdef Move add(self, str op, Record record)
    cpdef drop(self, Record record, Request request)
    cpdef clear(self)

cdef class Plan(Part):
    cdef public Table table
    cdef public Moves moves
    cdef public double due, cost

    cpdef bint take(self, Record record, Request request) except -1
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
