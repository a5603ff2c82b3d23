"""Runs first in each Python that a test starts on Windows, and raises the signals that it sends."""

import ctypes
import os
import signal
import sys
import threading


def raise_on_request(pid, number):
    kernel32, for_ever = ctypes.windll.kernel32, -1
    event = kernel32.CreateEventW(None, False, False, f"rr-async-{pid}-{int(number)}")
    while kernel32.WaitForSingleObject(event, for_ever) == 0:
        signal.raise_signal(number)


# In a virtual environment, what the test started is a launcher.
pid = os.getpid() if sys.prefix == sys.base_prefix else os.getppid()
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK):
    threading.Thread(target=raise_on_request, args=(pid, number), daemon=True).start()
