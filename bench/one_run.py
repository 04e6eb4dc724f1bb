"""One measurement for bench/policies.py, in a process of its own. It also runs under an earlier release."""

import gc
import hashlib
import os
import pickle
import resource
import sys
from pathlib import Path
from time import process_time

task, uncompiled, capacity, policy, given = pickle.load(sys.stdin.buffer)
if uncompiled:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.uncompiled import ignore_binaries

    ignore_binaries()

from duecache.stream import Controller, Request  # noqa: E402


def seconds(controller, records):
    requests = [Request(**fields) for fields in records]
    gc.freeze()
    began = process_time()
    for request in requests:
        controller.submit(request)
    controller.finish()
    return process_time() - began


def digest(controller, records):
    log = hashlib.sha256()
    for command in controller.run(Request(**fields) for fields in records):
        log.update(repr((command.time, command.op, command.key, command.id)).encode())
    return log.hexdigest()


def memory(controller, keys):
    """Bytes for each key held: when the cache has filled, and when as many new keys again have come."""

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    def resident():
        status = Path("/proc/self/statm")  # On Linux, the peak is inherited from the parent process.
        return int(status.read_text().split()[1]) * resource.getpagesize() if status.exists() else peak()

    before, sizes = resident(), []
    for n in range(2 * keys):
        controller.submit(Request(f"key{n:09}", n / 1000))
        if (n + 1) % keys == 0:
            sizes.append((resident() - before) / keys)
    return sizes


tasks = {"seconds": seconds, "digest": digest, "memory": memory}
cache = Controller(capacity, policy=policy)
pickle.dump(tasks[task](cache, given), sys.stdout.buffer)
sys.stdout.flush()
os._exit(0)  # Freeing a large cache would only take time.
