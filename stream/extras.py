"""Libraries that a core install does not have."""

from importlib import import_module

from .model import UsageError


def require(module: str, extra: str, purpose: str) -> None:
    try:
        import_module(module)
    except ImportError:
        raise UsageError(
            f'{purpose} needs {module}, from the extra "{extra}": pip install ".[{extra}]" in a checkout'
        ) from None
