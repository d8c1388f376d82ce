"""The one kind of error that is the caller's to fix. Any other is a bug."""


class InputError(ValueError):
    """A refusal. Its message names the cause and the remedy."""
