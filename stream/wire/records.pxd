cimport cython

from ..model cimport Request

@cython.locals(fields=dict, request=Request)
cpdef Request to_request(record, rules, position, now=*, Request blank=*)
