"""Settings of the whole process, changed so that solves in several threads leave them intact."""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

Manager = Callable[[], AbstractContextManager[None]]


def is_only_thread() -> bool:
    """Whether this is the main thread, and all others are daemons, such as the progress line's."""
    working = [thread for thread in threading.enumerate() if not thread.daemon]
    return working == [threading.current_thread()] == [threading.main_thread()]


def shared(manager: Manager) -> Manager:
    """The first thread to come makes the change, and the last to leave undoes it."""
    lock, stack, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def joined() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                stack.enter_context(manager())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    stack.close()

    return joined


@shared
@contextmanager
def paused_collector() -> Iterator[None]:
    """For code that makes many small objects and no cycles. Pyomo's PauseGC fails in threads."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
