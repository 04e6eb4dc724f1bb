cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from .reuse cimport Kind, LifeTable, Span

cdef int _TOP_SCORE, _GRADES, _FAMILIES, _SCORED, _FORECASTS
cdef int[256] _GRADE_OF  # by score, which `score` keeps in range

@cython.final
cdef class Kinds(Part):
    cdef public list[Kind] all
    cdef public long long _held

    cdef int score(self, int score, long long gap) except -1
    cdef int of_repeat(self, int score, long long gap) except -1
    cdef int of_forecast(self, double wait) except -1
    cdef Kind start(self, int number)
    @cython.locals(scored=list[Kind], families=list[LifeTable], kind=Kind, forecast=Kind, table=LifeTable, family=LifeTable)
    cdef refit(self, long long held, long long ticks, double slack, double keep)
    cdef Kind _lower(self, int number)
    cdef Kind _nearest(self, int number)
