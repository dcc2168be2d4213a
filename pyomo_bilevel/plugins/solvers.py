"""Register each method with SolverFactory."""

from __future__ import annotations

from pyomo.opt import SolverFactory

from ..algorithms import auto, gn, kkt
from ..algorithms.ebsa import method as ebsa
from ..algorithms.pbb import method as pbb
from ..algorithms.sal import method as sal
from ..algorithms.sbp import method as sbp
from ..algorithms.search import method as search
from .driver import BilevelSolver

METHODS = tuple(module.METHOD for module in (auto, sal, ebsa, gn, kkt, sbp, pbb, search))

for _method in METHODS:
    # Also kept in this module under that name, which is where pickle looks for it.
    globals()[_method.name] = SolverFactory.register(_method.name, doc=_method.summary)(
        type(_method.name, (BilevelSolver,), {"_method": _method, "__module__": __name__})
    )
