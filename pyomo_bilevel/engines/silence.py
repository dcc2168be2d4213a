"""Keep libraries that write straight to the terminal from printing."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

_lock = threading.RLock()


@cache
def _c_library() -> Any:
    return ctypes.CDLL("ucrtbase" if os.name == "nt" else None)


@contextmanager
def silenced() -> Iterator[None]:
    """Send the process's output and error streams to the null device."""
    with _lock, open(os.devnull, "w") as null:
        saved = {}
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        try:
            for descriptor in (1, 2):
                with suppress(OSError):
                    saved[descriptor] = os.dup(descriptor)
                    os.dup2(null.fileno(), descriptor)
            yield
        finally:
            with suppress(OSError):
                _c_library().fflush(None)
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)
