"""One cache over many machines, on NATS JetStream. docs/scale-out.md has the layout and the guarantees."""

from ..extras import require

require("nats", "nats", "nats://")
