"""One cache over many machines, on NATS JetStream. docs/scale-out.md has the layout and the guarantees."""

from importlib.util import find_spec

from ...model import UsageError

if find_spec("nats") is None:
    raise UsageError("nats:// needs an extra: pip install 'duecache[nats]'")
