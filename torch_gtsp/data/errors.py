"""Mistakes that the user can put right."""


class InputError(ValueError):
    """A file, table or option can't be used. The message says why, and what to do."""


def check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    """Raise unless the setting called ``name`` is a whole number in this range."""
    if type(value) is not int or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {value!r}.")
