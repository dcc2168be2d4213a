"""Pure functions from a Problem to a Program, shared by the transformations and the solvers.

A reformulation's variables begin with the problem's variables, and its parameters likewise.
"""
