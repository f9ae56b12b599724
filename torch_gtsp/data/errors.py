"""The error for a mistake that the user can put right."""


class InputError(ValueError):
    """A file, table or option can't be used. The message says why, and what to do."""
