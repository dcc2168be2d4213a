"""The numerical libraries, each imported at its first use so that the package loads quickly."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    """Stands in for a module and keeps each attribute that has been asked for."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


if TYPE_CHECKING:
    import numpy as np
else:
    np = _Deferred("numpy")

ca: Any = _Deferred("casadi")
glpk: Any = _Deferred("swiglpk")
glpk_calls: Any = _Deferred("swiglpk._swiglpk")  # the same functions without their Python wrappers
highs: Any = _Deferred("highspy")
scip: Any = _Deferred("pyscipopt")
sparse: Any = _Deferred("scipy.sparse")
sparse_linalg: Any = _Deferred("scipy.sparse.linalg")
graphs: Any = _Deferred("scipy.sparse.csgraph")
dense_linalg: Any = _Deferred("scipy.linalg")
optimize: Any = _Deferred("scipy.optimize")

# Names for annotations. CasADi and SciPy ship no usable types, and arrays mix with both.
Array = Any  # a NumPy array
Matrix = Any  # a two-dimensional NumPy array, or a SciPy sparse array when it is large
SX = Any  # a CasADi column of expressions

__all__ = [
    "SX",
    "Array",
    "Matrix",
    "ca",
    "dense_linalg",
    "glpk",
    "glpk_calls",
    "graphs",
    "highs",
    "np",
    "optimize",
    "scip",
    "sparse",
    "sparse_linalg",
]
