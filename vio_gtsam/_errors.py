"""The errors that users are meant to see. Each message names the cause and the remedy."""


class VioError(Exception):
    """Base of every error that vio-gtsam raises on purpose."""


class InputError(VioError):
    """A file, a setting or an argument cannot be used (exit status 2)."""


class EstimationError(VioError):
    """The input was readable, but no trajectory could be estimated from it (exit status 3)."""
