cimport cython

from .. cimport libm as math
from ..core cimport cpuapi as prefetch
from .cover cimport Cover
from .fractional cimport Band, Cohort, Fractional
from .page cimport Page, Tile

cdef int _LOWEST

cdef class Quota(Cover):
    cdef public double _offset, _slack
    cdef public long long[1128] _counts  # `rank_of` gives no other ranks
    cdef public list[Tile] _doomed, _unheard

    cpdef reset(self, Page page)
    cpdef remove(self, Page page)
    @cython.locals(exempt=Tile)
    cpdef Page buy(self, Page excluded)
    cpdef Fractional fractional(self)
    cdef _release(self, Tile tile)
    cdef _enforce(self, Tile exempt)
    cdef _doom(self, Tile tile)
    @cython.locals(skipped=bint)
    cdef Tile _next_doomed(self, Tile exempt)
    @cython.locals(own=Cohort)
    cdef _meet_a_quota(self, Tile exempt)
    @cython.locals(cohort=Cohort, cohorts=list, ends=list, total=double, chance=double)
    cdef bint _draw(self, Band band, long long count, Tile exempt) except -1
