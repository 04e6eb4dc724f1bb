"""Fails the running test, whatever it is waiting for, as soon as a process that it needs has died."""

import signal
import threading

import pytest

_deaths = []


def _fail(*_):
    if _deaths:
        report = "\n".join(_deaths)
        _deaths.clear()
        pytest.fail(report, pytrace=False)


class Watch:
    """Enter it on the main thread. Call `end` before ending the process on purpose."""

    def __init__(self, process, name, output=lambda: "(see the captured stderr)"):
        self._process, self._name, self._output = process, name, output
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self):
        signal.signal(signal.SIGUSR1, _fail)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.end()

    def end(self):
        self._ended.set()
        self._thread.join()

    def _watch(self):
        while not self._ended.wait(0.1):
            if (status := self._process.poll()) is not None:
                _deaths.append(f"{self._name} ended with status {status}:\n{self._output()}")
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
                return
