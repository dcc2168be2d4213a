"""Solvers for single-level programs: Ipopt, GLPK, SCIP, and any Pyomo solver."""
