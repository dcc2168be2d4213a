"""The iteration table that tee=True prints."""

from __future__ import annotations

import sys
from typing import Any

from ..running.run import Record

WIDTH = 12


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        digits = 7 if name in ("objective", "lower_bound", "upper_bound") else 3
        value = f"{value:.{digits}g}"
    return f"{value!s:>{max(WIDTH, len(name))}}"


def say(text: str) -> None:
    """Print a line, with escapes for any character that the terminal cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


class Table:
    """Prints remarks as they are, and records as rows under a header of their fields."""

    def __init__(self) -> None:
        self._columns: list[str] = []

    def __call__(self, entry: Record | str) -> None:
        if isinstance(entry, str):
            self._columns = []
            say(entry)
            return
        columns = [name for name, value in entry.items() if isinstance(value, int | float | str)]
        if columns != self._columns:
            self._columns = columns
            say(" ".join(_cell(name, name) for name in columns))
        say(" ".join(_cell(name, entry[name]) for name in columns))
