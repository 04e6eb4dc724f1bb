# What compiled modules call where their source says `collector.hide`.

from cpython.object cimport PyObject

cdef extern from "Python.h":
    bint PyObject_GC_IsTracked(object)
    void PyObject_GC_Track(void*)
    void PyObject_GC_UnTrack(void*)

cdef inline void hide(object part) noexcept:
    PyObject_GC_UnTrack(<PyObject*> part)

cdef inline void show(object part) noexcept:
    if part is not None and not PyObject_GC_IsTracked(part):
        PyObject_GC_Track(<PyObject*> part)
