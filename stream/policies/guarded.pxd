cimport cython

from .. cimport libm as math
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Request
from .bank cimport Bank

cdef class Guarded(Plan):
    cdef public Plan _fast, _paper, _followed, _other
    cdef public Bank _bank
    cdef public double _fast_cost, _paper_cost, _excused, _deferred
    cdef public long long _switches
    cdef public dict[Request, Record] _dropped
    cdef public Py_ssize_t _dropped_limit
    cdef public dict _early

    cpdef bint take(self, Record record, Request request) except -1
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
    cdef bint _settle(self) except -1
    cdef _note_other_moves(self)
    cdef _note_drop(self, Record record, Request request)
    cdef dict[Request, Record] _dropped_but_waiting(self)
    cdef _defer(self, Record record, double amount)
    cdef _end_deferral(self, Record record)
    cdef _note_own_moves(self)
    cdef _excuse_if_early(self, Record record)
    @cython.locals(record=Record)
    cdef _switch(self)
    @cython.locals(record=Record, request=Request)
    cdef _answer_overdue(self, list[Record] records)
