"""The codes that tell a client what kind of error it has been given."""

from ..model import DuecacheError, RequestError, TooLargeError
from .adapter import AdapterError, Code

STOPPING = "the cache is stopping"


class RefusedError(RequestError):
    """A sound request is not carried out, for the reason that `code` names."""

    def __init__(self, reason: str, code: Code) -> None:
        super().__init__(reason)
        self.code = code


class StartOverError(AdapterError):
    """A load is given up so that it can start afresh. That is our doing, and no failure."""


def code_of(error: DuecacheError | None) -> Code:
    if isinstance(error, AdapterError | RefusedError):
        return error.code
    if isinstance(error, TooLargeError):
        return "too_large"
    return "bad_record" if isinstance(error, RequestError) else "back_end"
