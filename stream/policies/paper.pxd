cimport cython

from .. cimport libm as math
from ..core cimport gcapi as collector
from ..core.agenda cimport Agenda
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Request
from ..paper.backlog cimport Backlog
from ..paper.convert cimport Conversion
from ..paper.delay cimport Ladder
from ..paper.page cimport Claim, Page, Window, new_page, rank_of
from ..paper.shelves cimport Shelves
from ..paper.stars cimport Stars

cdef double _FIRST_DELAY

cdef class Paper(Plan):
    cdef public object _k
    cdef public double _now, _heaviest
    cdef public long long _opened
    cdef public Py_ssize_t _sweep_at, _rungs
    cdef public Agenda _open
    cdef public list[Page] _pages
    cdef public Conversion _cache
    cdef public Shelves _shelves
    cdef public Stars _stars
    cdef public dict _tile_sums

    @cython.locals(page=Page)
    cpdef bint take(self, Record record, Request request) except -1
    @cython.locals(window=Window)
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
    cdef dissolve(self)
    @cython.locals(window=Window)
    cdef Window _open_window(self, Page page, long long start, double deadline, Claim claim)
    cdef _note_end(self, Window window)
    @cython.locals(backlog=Backlog, claim=Claim)
    cdef _take_with_backlog(self, Page page, Request request)
    @cython.locals(penalised=bint)
    cdef _step_with_backlog(self, Window window, Backlog backlog)
    cdef _refuse(self, Window window, Claim claim, Backlog backlog)
    @cython.locals(page=Page)
    cdef Page _cached(self, key)
    @cython.locals(page=Page)
    cdef Page _new_page(self, Record record, double weight)
    cdef _reprice(self, Page page, double weight)
    cdef _delete(self, Page page)
    @cython.locals(needed=Py_ssize_t)
    cdef _sweep(self)
