"""The package's exceptions."""


class BilevelError(Exception):
    """Base class of the errors that pyomo_bilevel raises."""


class ModelError(BilevelError):
    """The model is not a well-formed bilevel model."""


class UnsupportedModelError(BilevelError):
    """The model is well formed, but outside the class that a solver or transformation takes."""
