cimport cython

from .links cimport Link, Part

cdef class Item(Link):
    cdef public double priority
    cdef public long long turn
    cdef public Py_ssize_t place

    cdef bint precedes(self, Item other) except -1

@cython.final
cdef class Heap(Part):
    cdef public list[Item] items

    cdef push(self, Item item)
    cdef remove(self, Item item)
    cdef replace(self, Item old, Item new)
    cdef _rise(self, Item item, Py_ssize_t place)
