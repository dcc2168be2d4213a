"""Exact reductions of a bilinear problem. Each returns what undoes it."""
