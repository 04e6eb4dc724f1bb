cimport cython

from ..core.links cimport Part
from .backlog cimport Backlog
from .convert cimport Conversion
from .cover cimport Cover
from .nets cimport Nets
from .page cimport Page
from .penalty_lp cimport PenaltyLP

@cython.final
cdef class Stars(Part):
    cdef public long long step, _last_entry
    cdef public Cover right
    cdef public Nets nets
    cdef public PenaltyLP lp
    cdef public Conversion _cache

    @cython.locals(entering=bint, bought=Page)
    cdef close_tile(self, Page page)
    cdef enforce(self, Page page, long long start)
    cdef bint needs(self, Page page) except -1
    cdef list covers(self)
    @cython.locals(backlog=Backlog)
    cdef _buy(self, Page page)
    cdef _buy_right(self, Page page)
