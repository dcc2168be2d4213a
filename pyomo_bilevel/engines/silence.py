"""Keep libraries that write straight to the terminal from printing."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

from .._threads import is_only_thread

_switching = threading.Lock()  # held while the streams change, and while a line gets past them
_saved: dict[int, int] = {}  # copies of the real streams, while they are silenced


@cache
def _c_library() -> Any:
    return ctypes.CDLL("ucrtbase" if os.name == "nt" else None)


@contextmanager
def silenced() -> Iterator[None]:
    """Send the process's output and error streams to the null device.

    Not while other threads run, whose output would be lost with it.
    """
    with _diverted() if is_only_thread() and not _saved else nullcontext():
        yield


@contextmanager
def _diverted() -> Iterator[None]:
    with open(os.devnull, "w") as null:
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        try:
            with _switching:
                for descriptor in (1, 2):
                    with suppress(OSError):
                        _saved[descriptor] = os.dup(descriptor)
                        os.dup2(null.fileno(), descriptor)
            yield
        finally:
            with suppress(OSError):
                _c_library().fflush(None)
            with _switching:
                while _saved:
                    descriptor, copy = _saved.popitem()
                    os.dup2(copy, descriptor)
                    os.close(copy)


def say(text: str) -> None:
    """Print a line, silenced or not, with escapes for what the terminal cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    line = f"{text}\n".encode(encoding, "backslashreplace")
    with _switching:
        with suppress(AttributeError, OSError, ValueError, KeyError):
            os.write(_saved[sys.stdout.fileno()], line)
            return
        print(line.decode(encoding), end="", flush=True)
