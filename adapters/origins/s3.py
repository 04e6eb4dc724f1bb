"""An S3 bucket as the origin: HTTP, with each request signed by botocore."""

import re
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import quote, unquote_to_bytes

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest

from ...stream.model import RequestError, UsageError
from ...stream.pipeline.adapter import AdapterError
from ...stream.urls import BaseUrl, Headers, redacted
from .aws import locate
from .client import CLIENT_ERRORS, Response
from .http import HttpOrigin

_CODE = re.compile(rb"<Code>([A-Za-z]{1,64})</Code>")
_ERROR_BYTES = 1024
_OLD_CREDENTIALS = ("ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "TokenRefreshRequired")


class Bucket(BaseUrl):
    """s3://bucket/prefix as an HTTP base. As in AWS's own tools, the prefix is literal text."""

    def __init__(self, url: str, headers: Headers = ()) -> None:
        name, _, prefix = url.partition("://")[2].partition("/")
        if not name or "@" in name or ":" in name or "?" in url:
            form = "s3://bucket[/prefix]; credentials, region and endpoint come from AWS's settings"
            raise UsageError(f"{redacted(url)!r} is not of the form {form}")
        self.place = locate(name)
        super().__init__(self.place.url + quote(prefix), headers)
        if "Authorization" in self.headers:
            raise UsageError("requests to s3:// are signed, so they can have no other Authorization")
        self.name = f"s3://{name}/{prefix}".rstrip("/") + "/"

    async def headers_for(self, method: str, url: str) -> Mapping[str, str]:
        request = AWSRequest(method, url, headers=self.headers)
        S3SigV4Auth(await self.place.credentials.current(), "s3", self.place.region).add_auth(request)
        return dict(request.headers.items())

    def for_key(self, key: str) -> str:
        return self._object(super().for_key(key))

    def for_target(self, target: str) -> str:
        """Without the query, which would let a viewer have us sign for `?acl` or an old version."""
        return self._object(super().for_target(target.partition("?")[0]))

    def _object(self, url: str) -> str:
        """The one spelling that S3 checks a signature against."""
        path = unquote_to_bytes(url.removeprefix(self.url))
        if not path.strip(b"/"):
            raise RequestError("an empty path names no object in the bucket")  # It would list the bucket.
        return self.url + quote(path)


class S3Origin(HttpOrigin):
    base: Bucket

    async def object_headers(self, response: Response, status: int) -> dict[str, str]:
        try:
            return await super().object_headers(response, status)
        except AdapterError as error:
            raise (await self._explained(response, error) if status > 300 else error) from None

    async def _explained(self, response: Response, error: AdapterError) -> AdapterError:
        """Adds S3's name for the fault, and nothing else of a text that quotes the credentials."""
        place = self.base.place
        region = response.headers.get("x-amz-bucket-region", place.region)
        if region != place.region and response.status in (301, 307, 400) and re.fullmatch(r"[\w-]+", region):
            reason = f"{self.base.name} is in {region}, not {place.region}: set AWS_REGION={region}"
            return AdapterError(reason, retry=False, code="origin")
        text = b""
        with suppress(*CLIENT_ERRORS):
            while len(text) < _ERROR_BYTES and (more := await response.content.read(_ERROR_BYTES)):
                text += more
        if found := _CODE.search(text):
            code = found[1].decode()
            error.args = (f"{error} ({code})",)
            if code in _OLD_CREDENTIALS:
                place.credentials.look_again()
            error.retry |= code in (*_OLD_CREDENTIALS, "RequestTimeout")
        return error
