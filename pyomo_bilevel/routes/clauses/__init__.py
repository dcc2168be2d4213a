"""Linear bilevel programs as a primal and a dual polyhedron, joined by complementarity."""
