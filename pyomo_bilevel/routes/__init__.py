"""The solvers bilevel and bilevel_global: a table of ways to bound and search."""
