"""What is the caller's to fix or to know. Any other error is a bug."""


class InputError(ValueError):
    """A refusal. Its message names the cause and the remedy."""


class Notice(UserWarning):
    """The call goes on, but not quite as it was asked to."""
