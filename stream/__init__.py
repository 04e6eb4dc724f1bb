"""A cache for requests that can wait.

These names, as docs/library.md describes them, are the public library. The modules below are not.
"""

from .engine.controller import Controller
from .engine.ledger import Summary
from .model import Command, DuecacheError, Request, RequestError, UsageError
from .pipeline.adapter import Adapter, AdapterError, FencedError, Load, Stored, UncacheableError
from .pipeline.pipeline import Pipeline
from .pipeline.requester import Answer, AnswerError
from .pipeline.requester import Requester as Client
from .pipeline.settings import Settings
from .sockets.client import connect

__all__ = [
    "Adapter",
    "AdapterError",
    "Answer",
    "AnswerError",
    "Client",
    "Command",
    "Controller",
    "DuecacheError",
    "FencedError",
    "Load",
    "Pipeline",
    "Request",
    "RequestError",
    "Settings",
    "Stored",
    "Summary",
    "UncacheableError",
    "UsageError",
    "connect",
]
