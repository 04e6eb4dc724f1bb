cimport cython

from .. cimport libm as math
from ..core.agenda cimport Agenda, Event
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Request
from .eager cimport Eager, Held

@cython.final
cdef class Waiters(Event):
    cdef public Held held
    cdef public list[Request] requests

cdef class Wait(Plan):
    cdef public Eager _cache
    cdef public Agenda _agenda
    cdef public long long _turn
    cdef public double _now

    @cython.locals(before=Waiters, waiters=Waiters, requests=list)
    cpdef bint take(self, Record record, Request request) except -1
    @cython.locals(waiters=Waiters)
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
