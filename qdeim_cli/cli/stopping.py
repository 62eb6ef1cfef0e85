"""End the run on a signal, by raising `Stopped` so that it cleans up.

A handler runs between any two steps of any Python code. A finalizer drops what it raises, and a library may drop it or
turn it into another error. So the signal is remembered, and a timer raises it again until the run has ended.
"""

import signal
import sys
from types import FrameType

from ..errors import SIGNAL_EXIT_BASE, Stopped

_SIGNALS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated", signal.SIGHUP: "hung up"}
_RETRY_SECONDS = 0.02


class SignalWatch:
    """The first signal that the process received, and what has become of it."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._was_raised = False
        self._is_settled = False

    def start(self) -> None:
        """Catch the signals that ask a process to end."""
        for number in _SIGNALS:
            under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                signal.signal(number, self._handle)

    def check(self) -> None:
        """Raise `Stopped` if a signal has come."""
        stop = self._make_stop()
        if stop:
            self._was_raised = True
            raise stop

    def settle(self) -> Stopped | None:
        """Raise nothing from now on. Return the stop that a signal asked for, to the first caller only."""
        stop = self._make_stop()
        self._is_settled = self.received is not None
        return stop

    def close(self) -> Stopped | None:
        """Ignore all further signals. Return a stop that has yet to be reported."""
        stop = self._make_stop()
        self._is_settled = True
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if self.received:
            signal.setitimer(signal.ITIMER_REAL, 0)
        return stop

    def _make_stop(self) -> Stopped | None:
        if self.received is None or self._is_settled:
            return None
        return Stopped(_SIGNALS[self.received], SIGNAL_EXIT_BASE + self.received)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._is_settled:
            return
        if self.received is None:
            self.received = signal.Signals(number)
            sys.unraisablehook = lambda unraisable: None  # it would print what finalizers drop
            signal.signal(signal.SIGALRM, self._handle)
            signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS, _RETRY_SECONDS)
        is_cleaning_up = self._was_raised and sys.exc_info()[1] is not None
        if not is_cleaning_up and not _is_fragile(frame):
            self.check()


def _is_fragile(frame: FrameType | None) -> bool:
    """Tell whether an exception here could leave a lock taken, or crash a compiled module that is being imported."""
    if frame and frame.f_globals.get("__name__") == "threading" and frame.f_code.co_name != "wait":
        return True
    while frame:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False


WATCH = SignalWatch()
