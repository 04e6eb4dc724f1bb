"""From a URL to its origin."""

from ...stream.extras import require
from ...stream.model import UsageError
from ...stream.urls import BaseUrl, Headers, redacted
from ..settings import local_path
from .custom import CustomOrigin
from .protocol import Origin


def open_origin(url: str | Origin, headers: Headers = ()) -> Origin:
    """The origin at an http(s)://, s3:// or file:// base. Nothing is fetched or connected to yet.

    `headers` go with every request. An Origin may stand for the URL, so an adapter can take either.
    """
    scheme = url.partition("://")[0].lower() if isinstance(url, str) else None
    if headers and scheme in (None, "file"):
        raise UsageError("origin headers are only for an http(s):// or s3:// origin")
    if not isinstance(url, str):
        return CustomOrigin(url)
    if scheme in ("http", "https"):
        from .http import HttpOrigin

        return HttpOrigin(BaseUrl(url, headers))
    if scheme == "s3":
        require("botocore", "s3", "s3://")
        from .s3 import Bucket, S3Origin

        return S3Origin(Bucket(url, headers))
    if scheme == "file":
        from .file import FileOrigin

        return FileOrigin(local_path(url))
    raise UsageError(f"an origin starts with http://, https://, s3:// or file://, not {redacted(url)!r}")
