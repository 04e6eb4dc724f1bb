cimport cython

from .. cimport libm as math
from .links cimport Link, Part

cdef Py_ssize_t _OPEN_RUNS

cdef class Item(Link):
    cdef public double priority
    cdef public long long turn
    cdef public Py_ssize_t place
    cdef public Item next

    @cython.final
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
    cdef public Py_ssize_t count
    cdef public double due
    cdef public Heap _heap
    cdef public list[Item] _ends

    cdef push(self, Item item)
    cdef Item pop(self)
    cdef list items(self)
