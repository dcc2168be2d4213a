"""How a method describes itself to the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..problem.bilevel import Problem
from .options import Options
from .run import Run

OwnOptions = TypeVar("OwnOptions", bound=Options)


@dataclass(frozen=True)
class Method(Generic[OwnOptions]):
    name: str
    summary: str
    require: Callable[[Problem, str], None]  # raises UnsupportedModelError
    solve: Callable[[Run[OwnOptions]], None]
    options: type[OwnOptions]
    takes_pessimism: bool = False
