"""The TransformationFactory classes. Importing this package registers them."""

from . import first_order, linear_dual, value_function  # noqa: F401
