"""The error that users are meant to read."""


class InputError(ValueError):
    """Unusable input or options. The message names the cause and the remedy; commands exit with 2."""
