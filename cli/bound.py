"""The process in which a live cache has its lower bound worked out. It is no command for users.

A capacity and the fields of the requests come in, pickled. The bound is printed.
"""

import pickle
import signal
import sys

_SECONDS = 3.0

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # That is for the cache, which then ends this process.
    from ..offline.bound import lower_bound
    from ..stream.model import Request

    capacity, records = pickle.load(sys.stdin.buffer)
    print(lower_bound((Request(**fields) for fields in records), capacity, seconds=_SECONDS))
