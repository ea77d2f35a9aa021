"""The error raised for input that the user can correct."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, in one line."""
