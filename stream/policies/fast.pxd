cimport cython

from .. cimport libm as math
from ..core.agenda cimport Agenda, Event
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Delay, Request
from .queues cimport Entry, Soft
from .ranking cimport Ranking

cdef Py_ssize_t _LOOK_PAST, _RATE_WINDOW

@cython.final
cdef class Due(Event):
    cdef public Entry entry

cdef class Fast(Plan):
    cdef public Ranking _ranking
    cdef public Agenda _agenda
    cdef public Py_ssize_t _soft
    cdef public double _forgone, _now
    cdef public list _marks

    @cython.locals(event=Due, entry=Entry)
    cpdef bint take(self, Record record, Request request) except -1
    @cython.locals(event=Due)
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
    cdef _load_due(self, Entry entry)
    cdef _load(self, Entry entry)
    @cython.locals(event=Due, wanted=bint)
    cdef _batch(self, Entry back)
    cdef double _take_soft(self, Entry entry, Request request) except? -1
    @cython.locals(request=Request)
    cdef _load_or_drop(self, Entry entry, Soft soft, tick)
    @cython.locals(shared=bint)
    cdef bint _pays(self, Entry entry, Request request, double penalties, double paid) except -1
    @cython.locals(slope=double)
    cdef double _patience(self, Entry entry, Delay delay, Py_ssize_t waiters) except? -1
    @cython.locals(then=cython.longlong, time=double)
    cdef double _rate(self, long long tick) except? -1

@cython.locals(entry=Entry)
cdef Entry _held(Record record)
