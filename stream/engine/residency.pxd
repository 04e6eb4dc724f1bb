cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from ..core.plan cimport Plan
from ..core.table cimport Record, Table, new_record
from ..model cimport Command, Request
from .ledger cimport Summary

@cython.final
cdef class Spares(Part):
    cdef public Record _end

    cdef add(self, Record record)
    cdef discard(self, Record record)
    cdef Record stalest(self)

@cython.final
cdef class Residency(Part):
    cdef public double now
    cdef public long long free, unpinned
    cdef public Py_ssize_t awaited
    cdef public list out
    cdef public Summary summary
    cdef public bint _in_bytes
    cdef public Plan _plan
    cdef public Table _table
    cdef public Spares spare

    cdef list commands(self)
    cdef long long room(self, long long size) noexcept
    cdef take(self, Record record, Request request)
    cdef hit(self, Record record, Request request)
    cdef follow(self, bint may_drop)
    cdef let_go(self, Record record)
    cdef load(self, Record record, Request request)
    cdef enter(self, Record record, long long size, double weight)
    cdef leave(self, Record record)
    @cython.locals(record=Record)
    cdef make_room(self, long long room)
    cdef answer_all(self, Record record, str op)
    cdef stop_waiting(self, Record record, Request request)
    @cython.locals(command=Command)
    cdef command(self, str op, key, Request request)
    cdef Request _wait(self, Record record, Request request)
    cdef _end_wait(self, Record record)
    cdef _answer(self, Record record, Request request, str op)
    cdef _drop(self, Record record, Request request)
    @cython.locals(record=Record)
    cdef Record _victim(self)

cdef bint _may_lead_back(Request request) except -1
