"""The error that every package raises for a mistake that the user can put right."""


class InputError(ValueError):
    """Its message names the cause and the way out. The CLI prints it and exits with code 2."""
