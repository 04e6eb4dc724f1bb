"""What botocore knows: where a bucket is, and whose credentials sign for it. Requests are aiohttp's."""

import asyncio
import os
import threading
import time
from concurrent.futures import Future
from functools import lru_cache
from typing import Any, NamedTuple

import botocore.session
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError, ParamValidationError

from ...stream.model import UsageError, shown
from ...stream.pipeline.adapter import AdapterError

_NEARLY_EXPIRED = 10  # Seconds. Credentials with less left might not last until the request arrives.
_SECONDS_BETWEEN_RENEWALS = 1.0


def _session() -> Any:
    session = botocore.session.Session()
    if region := os.environ.get("AWS_REGION"):  # AWS's other tools read this, and botocore does not.
        session.set_config_variable("region", region)
    return session


class Credentials:
    """AWS's usual chain. It may run a program or call a service, so only a thread ever asks it.

    Requests go on with the credentials in hand while new ones are fetched, and wait only if there are none.
    """

    def __init__(self) -> None:
        self._source: Any = None
        self._in_hand: Any = None
        self._renewal: Future[str | None] | None = None
        self._next_renewal = 0.0

    async def current(self) -> Any:
        if self._in_hand is None or self._expiring(_NEARLY_EXPIRED):
            if failure := await asyncio.wrap_future(self._renew()):
                raise AdapterError(failure, code="origin")
        elif self._expiring(None):
            self._renew()
        return self._in_hand

    def look_again(self) -> None:
        """Start over from the head of the chain, in which a file of keys may have been rewritten."""
        self._source = None

    def _expiring(self, seconds: float | None) -> bool:
        source = self._source
        return source is None or (hasattr(source, "refresh_needed") and source.refresh_needed(seconds))

    def _renew(self) -> Future[str | None]:
        if self._renewal is None or (self._renewal.done() and time.monotonic() >= self._next_renewal):
            self._renewal = Future()
            self._renewal.set_running_or_notify_cancel()  # One waiter's timeout must not cancel it for all.
            threading.Thread(target=self._fetch, args=(self._renewal,), daemon=True).start()
        return self._renewal

    def _fetch(self, renewal: Future[str | None]) -> None:
        failure = None
        try:
            if (source := self._source or _session().get_credentials()) is None:
                raise NoCredentialsError
            self._in_hand, self._source = source.get_frozen_credentials(), source
        except NoCredentialsError:
            failure = "found no AWS credentials: set AWS_PROFILE or AWS_ACCESS_KEY_ID"
        except Exception as error:  # Its text may quote what a credential program printed.
            cause = error.response.get("Error", {}).get("Code") if isinstance(error, ClientError) else None
            failure = f"cannot get AWS credentials ({cause or type(error).__name__})"
        self._next_renewal = time.monotonic() + _SECONDS_BETWEEN_RENEWALS
        renewal.set_result(failure)


class Place(NamedTuple):
    url: str
    """The bucket's root."""
    region: str
    credentials: Credentials


class _Intercepted(Exception):
    """Carries the URL of a request that botocore was about to send."""


def locate(bucket: str) -> Place:
    """Reads AWS's settings. The answer is remembered, since a worker asks again for each partition."""
    return _locate(bucket, frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


@lru_cache(maxsize=16)
def _locate(bucket: str, _environment: object) -> Place:
    def intercept(request: Any, **_: object) -> None:
        raise _Intercepted(request.url)

    # botocore has no call that gives a bucket's URL, with all its rules for endpoints and addressing styles.
    try:
        client = _session().create_client("s3", config=Config(signature_version=UNSIGNED))
        client.meta.events.register_first("before-sign.s3", intercept)
        client.head_object(Bucket=bucket, Key="-")
    except _Intercepted as stopped:
        region = client.meta.region_name
        url = stopped.args[0].removesuffix("-")
        return Place(url, "us-east-1" if region in (None, "aws-global") else region, Credentials())
    except ParamValidationError:
        raise UsageError(f"{shown(bucket)} cannot be the name of an S3 bucket") from None
    except BotoCoreError as error:
        raise UsageError(f"AWS's settings cannot be used: {error}") from None
    except ValueError:
        pass
    raise UsageError(
        "AWS_ENDPOINT_URL, or the profile's endpoint_url, is not of the form http(s)://host[:port]"
    )
