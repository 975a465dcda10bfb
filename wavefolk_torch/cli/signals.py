"""Ending a command in order. A shutdown, ``kill`` or a closed terminal acts as Ctrl+C does."""

import math
import os
import signal
import threading
import time

_ENDINGS = ("SIGTERM", "SIGHUP", "SIGBREAK")  # Windows lacks the second, and others the third
_ECHO_SECONDS = 2  # a terminal and its shell each send one, and so does ``timeout`` twice


class Ended(KeyboardInterrupt):
    """A signal has asked the command to end. ``status`` is what a shell would report for it."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def interrupt_on_ending_signals() -> None:
    """Have those signals raise ``Ended``, so that temporary files and workers are cleared away."""
    command, last_heard = os.getpid(), -math.inf

    def interrupt(number: int, frame: object) -> None:
        nonlocal last_heard
        if os.getpid() != command:  # a user's model has forked, and is now ending its pool
            os._exit(128 + number)
        if time.monotonic() - last_heard > _ECHO_SECONDS:  # an echo must not cut the clearing short
            last_heard = time.monotonic()
            raise Ended(number)

    if threading.current_thread() is threading.main_thread():
        for name in _ENDINGS:
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) == signal.SIG_DFL:  # nohup has set its own
                signal.signal(number, interrupt)
