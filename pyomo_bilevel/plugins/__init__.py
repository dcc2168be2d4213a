"""The SolverFactory and TransformationFactory classes, and the functions that take a model."""
