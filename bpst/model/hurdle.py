"""The two parts of a hurdle."""

from typing import NamedTuple


class HurdleParts[T](NamedTuple):
    """One value for each part, such as its fit or its model."""

    presence: T  # whether the response is above zero
    amount: T  # the response, given that it is above zero
