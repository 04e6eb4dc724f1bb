cimport cython

from . cimport libm as math

cpdef double microseconds(double time) except? -1

@cython.final
cdef class Delay:
    cdef public list[double] times, costs

    @cython.locals(end=Py_ssize_t)
    cpdef double cost(self, double waited) except? -1
    @cython.locals(end=Py_ssize_t)
    cpdef double longest_wait(self, double cost) except? -1

cdef class Request:
    cdef public double time, deadline
    cdef public long long size
    cdef public Delay delay
    # Amounts stay objects, so that a weight of 1 does not read back as 1.0.
    cdef public object key, weight, penalty, series, index, id

    cpdef Request _fill(self, key, time, deadline, within, weight, size, penalty, delay, series, index, id)
    cdef double _delay_cost(self, double now) except? -1

cdef class Command:
    cdef public double time
    cdef public object op, key
    cdef public Request request
