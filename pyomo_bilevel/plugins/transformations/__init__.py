"""The TransformationFactory classes. Importing this package registers them."""

from . import (
    first_order,  # noqa: F401
    value_function,  # noqa: F401
)
