"""The exceptions that a user can cause. Each message is one line that names the cause."""


class GmmlocError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(GmmlocError):
    """A recording, calibration, scan, trajectory or setting cannot be used."""


class MapError(GmmlocError):
    """A map cannot be built, read or written."""


class OutputError(GmmlocError):
    """A result cannot be written, or would replace something."""


class DependencyError(GmmlocError):
    """An optional library or its weights are missing."""
