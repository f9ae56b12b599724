"""Checks on the options that several datasets share."""

from torch_gtsp.data.errors import InputError


def check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    if type(value) is not int or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {value!r}.")
