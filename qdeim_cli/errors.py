"""The failures a user can cause and mend. Anything else is a bug."""

from collections.abc import Collection

SIGNAL_EXIT_BASE = 128  # as in a shell, a run that a signal ends exits with this plus the signal's number
_INTERRUPTED_EXIT_CODE = 130


class QdeimError(ValueError):
    """Bad data or an I/O failure. The message names the file, the cause and the remedy."""

    exit_code = 1


class UsageError(QdeimError):
    """Options that are wrong whatever the data."""

    exit_code = 2


class ConstantNotMet(QdeimError):
    """The error constant exceeds `max_constant`. `result` holds the report; no output was written."""

    exit_code = 3

    def __init__(self, message: str, result: object) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[str, object]]:
        """Say how to rebuild the exception. A worker pool that cannot send it back hangs."""
        return type(self), (str(self), self.result)


class Stopped(BaseException):
    """A signal, or a failure on another rank, ends the run."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class QdeimWarning(UserWarning):
    """The run goes on, but the input may not be what was meant."""


def require_choice(option: str, value: str, choices: Collection[str]) -> None:
    """Refuse a value that is not among the option's choices."""
    if value not in choices:
        raise UsageError(f"{option} cannot be '{value}'; choose from {', '.join(choices)}")


def require_positive(option: str, value: float | None) -> None:
    """Refuse a value that is zero, negative or NaN. None means that the option was not given."""
    if value is not None and not value > 0:
        raise UsageError(f"{option} must be positive, not {value}")


def describe_failure(error: BaseException) -> tuple[str, int]:
    """Return the one-line message and the exit code for any exception."""
    if isinstance(error, QdeimError | Stopped):
        return str(error), error.exit_code
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", _INTERRUPTED_EXIT_CODE
    if isinstance(error, MemoryError):
        return "out of memory; lower --memory, or ask the scheduler for more", 1
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        if error.filename:
            return f"{error.filename}: {cause}", 1
        return cause, 1
    return f"internal error ({type(error).__name__}: {error}); set QDEIM_TRACEBACK=1 to see where", 1
