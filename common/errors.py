"""Three kinds of failure, kept apart because each has a different culprit."""


class InputError(ValueError):
    """The user's scenario, file or argument is wrong. The message names the key and the cause."""


class DecodeError(Exception):
    """A peer sent bytes that are not a valid packet or message. Decoders raise nothing else."""


class RunError(RuntimeError):
    """A run could not go on: a node was lost, or the record could not be written."""
