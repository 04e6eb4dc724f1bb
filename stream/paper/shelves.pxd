cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from .page cimport Page, Window

@cython.final
cdef class Shelf(Part):
    cdef public int rank
    cdef public double weight
    cdef public object cached, paid, unhit
    cdef public list unpaid
    cdef public list[Window] promised

    cdef Page starred_since(self, long long start)
    cdef Window next_promised(self)
    cdef add_promised(self, Window window, Py_ssize_t pages)
    cdef add_cached(self, Page page)
    cdef bint _is_promised(self, Window window) except -1

@cython.final
cdef class Shelves(Part):
    cdef public list[Page] _pages, _unfiled
    cdef public bint _in_use
    cdef public long long last_batch
    cdef public list[Shelf] _in_order
    cdef public dict[object, Shelf] _by_rank, _shelf_of
    cdef public object _hit

    cdef added(self, Page page)
    cdef changed(self, Page page)
    cdef start_over(self)
    cdef list[Shelf] in_order(self)
    cdef Page lightest(self)
    cdef list[Page] hit(self)
    @cython.locals(shelf=Shelf)
    cdef _file(self, Page page)
    @cython.locals(shelf=Shelf)
    cdef Shelf _place(self, Page page)
