"""Mistakes that the user can put right."""


class InputError(ValueError):
    """A file, table or option can't be used. The message says why, and what to do."""


def check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    """Raise unless the setting called ``name`` is a whole number in this range."""
    if type(value) is not int or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {value!r}.")


def counted(number: int, noun: str) -> str:
    """``1 cell``, or ``1,200 cells``, for a message."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
