"""An event loop whose clock jumps to the next timer, so that waiting takes no time."""

import asyncio
import selectors


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        self.now += timeout
        return []


class FakeLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._clock = _Selector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def stall(self, seconds):
        """Let time pass without running the timers."""
        self._clock.now += seconds


def run(coroutine):
    with asyncio.Runner(loop_factory=FakeLoop) as runner:
        return runner.run(coroutine)
