"""The TransformationFactory classes. Importing this package registers them."""

from . import first_order, value_function  # noqa: F401
