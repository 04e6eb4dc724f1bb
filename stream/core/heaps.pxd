cimport cython

from .. cimport libm as math
from . cimport cpuapi as prefetch
from .links cimport Link, Part

cdef Py_ssize_t _OPEN_RUNS, _MOST_SPENT

cdef class Item(Link):
    cdef public double priority
    cdef public long long turn
    cdef public Py_ssize_t place
    cdef public Item next

    cdef bint precedes(self, Item other) except -1

@cython.final
cdef class Heap(Part):
    cdef public list[Item] items

    cdef push(self, Item item)
    cdef remove(self, Item item)
    cdef replace(self, Item old, Item new)
    cdef _rise(self, Item item, Py_ssize_t place)

@cython.final
cdef class Agenda(Part):
    cdef public Py_ssize_t count, _spent_count
    cdef public double due
    cdef public Heap _heap
    cdef public list[Item] _ends
    cdef public Item _spent

    cdef blank(self, type kind)
    cdef recycle(self, Item item)
    cdef push(self, Item item)
    cdef Item pop(self)
    cdef list items(self)
