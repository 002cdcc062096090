"""The one exception family. Every message names the cause and the mend."""


class SdrCrError(Exception):
    """Base of every error that sdr-cr raises on purpose."""


class InputError(SdrCrError, ValueError):
    """Bad settings, flags, files or requests. Commands exit with status 2."""


class RunError(SdrCrError, RuntimeError):
    """A failure while running: a radio, a socket, a disk. Commands exit with status 1."""
