"""The Prometheus collector and the status page.

`PipelineCollector`, as docs/metrics.md describes it, is public. The modules below are not.
"""

from .collector import PipelineCollector

__all__ = ["PipelineCollector"]
