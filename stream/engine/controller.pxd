cimport cython

from .. cimport libm as math
from ..core cimport cpuapi as prefetch
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Command, Request
from .ledger cimport Summary
from .residency cimport Residency

cdef class Controller:
    cdef public object capacity
    cdef public Plan _plan
    cdef public Residency _cache
    cdef public long long _max_windows, _until_count
    cdef dict __dict__
    cdef object __weakref__

    cdef Record _resident(self, key)
    cdef _submit(self, Request request)
    cdef _need_room(self, key, long long size, long long most)
    cdef _check_plan(self)
    cdef _step(self, bint may_drop)
    cdef _run_to(self, double now)
    cdef _advance(self, double now, double lead)
    cdef _count_window(self)

@cython.locals(request=Request)
cdef Request _due_at_once(Record record, double now)
