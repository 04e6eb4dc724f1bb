cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from ..core.plan cimport Moves
from .backlog cimport Backlog
from .page cimport Page, Window
from .shelves cimport Shelf, Shelves

@cython.final
cdef class Conversion(Part):
    cdef public Shelves shelves
    cdef public Moves _moves
    cdef public double _paid
    cdef public long long _room

    cdef double miss(self, Page page, long long start, long long step, double now) except? -1
    cdef evict(self, Page page)
    cdef forget(self, Page page)
    @cython.locals(backlog=Backlog)
    cdef _load(self, Page page, double now)
    cdef _serve(self, Page page, double now)
    @cython.locals(gone=list[Page], shelf=Shelf)
    cdef _batch(self, Page page, long long start, long long step, double now, Page lightest)
    @cython.locals(shelf=Shelf)
    cdef Page _payer(self, long long start)
    @cython.locals(first=Window, window=Window, shelf=Shelf)
    cdef _serve_promised(self, int rank, double now)
    @cython.locals(page=Page, shelf=Shelf, lighter=Shelf)
    cdef _serve_unhit(self, list[Page] gone, double now)
