"""Reads the errors with which Redis refuses a command."""

from redis import exceptions

OUT_OF_SERVICE = frozenset({"BUSY", "CLUSTERDOWN", "MASTERDOWN"})
NO_WRITES = frozenset({"OOM", "READONLY", "MISCONF", "NOREPLICAS"})

# redis-py takes the code off the errors that it has a class for.
_CODES: dict[type[Exception], str] = {
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MasterDownError: "MASTERDOWN",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
}


def is_refusal(error: Exception) -> bool:
    """True if Redis answered with this error, False if the connection failed."""
    return isinstance(error, exceptions.ResponseError | exceptions.ClusterError)


def text_of(error: Exception) -> str:
    """The error as Redis wrote it, without the command's arguments, which may be conversation text."""
    return f"{_CODES.get(type(error), '')} {str(error).partition(', with args')[0]}".strip()[:200]


def code_of(error: Exception) -> str:
    text = text_of(error)
    if text.startswith("Error running script"):  # before Redis 7, the refused command's code is in the middle
        text = text.rpartition(": -")[2]
    return text.partition(" ")[0]
