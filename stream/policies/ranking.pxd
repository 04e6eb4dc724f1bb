cimport cython

from .. cimport libm as math
from ..core cimport cpuapi as prefetch
from ..core.heaps cimport Heap
from ..core.links cimport Part
from ..core.plan cimport Moves
from ..core.table cimport Table
from ..model cimport Request
from .kinds cimport Kinds
from .queues cimport Entry, Queue, Shelf
from .readers cimport Reader, Readers
from .reuse cimport bucket

cdef long long _CENSUS, _MOST_READERS, _SCATTER

@cython.final
cdef class Displaced(Part):
    cdef public long long load
    cdef public double rank, size, weight

    cdef add(self, Entry entry, double rank, long long load)

@cython.final
cdef class Ranking(Part):
    cdef public long long held, _known, _loads, _free, _turn, _tick
    cdef public long long _next_sample, _next_chores, _last_refit, _next_refit
    cdef public double price, _slack
    cdef public bint _in_bytes
    cdef public Displaced displaced
    cdef public Table _table
    cdef public Moves _moves
    cdef public Kinds _kinds
    cdef public dict[object, Shelf] _shelves
    cdef public dict[object, Queue] _claimed
    cdef public Queue _passed
    cdef public Heap _heap
    cdef public object _history
    cdef public Readers _readers

    @cython.locals(queue=Queue, number=int, size=cython.longlong, changed=bint)
    cdef touch(self, Entry entry, Request request)
    cdef admit(self, Entry entry)
    @cython.locals(queue=Queue)
    cdef Entry evict(self)
    @cython.locals(victim=Entry, queue=Queue)
    cdef double harm(self, Entry entry, double enough) except? -1
    cdef remember(self, Entry entry)
    cdef forget(self, Entry entry)
    cdef resize(self, Entry entry, long long size, double weight)
    @cython.locals(chance=double, wait=double)
    cdef double surplus(self, Entry entry) except? -1
    @cython.locals(queue=Queue)
    cdef Entry _lowest(self)
    cdef Shelf _appraise(self, Entry entry, double weight, long long size)
    cdef _enqueue(self, Entry entry, Queue queue)
    cdef _offer(self, Queue queue)
    cdef _rank(self, Queue queue, double rank)
    cdef int _place(self, Entry entry, series, index, int number) except -1
    @cython.locals(reader=Reader, chance=double, wait=double, claimed=Queue)
    cdef bint _spare(self, Entry entry, Queue source) except -1
    @cython.locals(entry=Entry)
    cdef _review_claims(self)
    cdef _sample(self, Entry entry)
    @cython.locals(queues=list, queue=Queue)
    cdef _do_chores(self)
    @cython.locals(entry=Entry, limit=Py_ssize_t)
    cdef _trim_history(self)
    cdef _refit(self)
