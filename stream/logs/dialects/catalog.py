"""The logs that are known by name. A dialect only says where things are; http.py makes requests of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Dialect:
    """A log of named columns is known by its `marks`, and a log of lines by its `line`.

    `columns` gives a field's column where the usual names (spelling/names.py) would miss it or pick another,
    and "" where the log has no such field. `line` is in the notation of nginx's log_format (lineformat.py).
    """

    name: str
    marks: str = ""
    line: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    reads: re.Pattern[str] | None = None
    """The values of `method` that ask for an object, if they are not GET and HEAD."""
    signature: re.Pattern[str] | None = None
    """The names of query arguments that say who asks, and not for what."""


def _named(name: str, marks: str, **columns: str) -> Dialect:
    return Dialect(name, marks, columns=columns)


def _s3(marks: str = "", line: str = "", **columns: str) -> Dialect:
    """The key names the object alike in both styles of URL, so the request line gives only the query."""
    return Dialect(
        "an S3 access log",
        marks,
        line,
        {"method": "operation", "path": "key", "host": "bucket", "request": "request_uri", **columns},
        re.compile(r"(?:REST|WEBSITE)\.(?:GET|HEAD)\.OBJECT"),
        re.compile(r"(?i)x-amz-.*|x-id|AWSAccessKeyId|Signature|Expires"),
    )


def _store(name: str, marks: str = "", line: str = "", **columns: str) -> Dialect:
    return Dialect(name, marks, line, {"key": "key", **columns}, re.compile(r"(?i)get|gets|get_lease"))


NAMED = (
    _named(
        "a Caddy log",
        "request.uri request.method status size",
        host="request.host",
        range="request.headers.Range",
        content_range="resp_headers.Content-Range",
    ),
    _named(
        "a Traefik log",
        "RequestPath DownstreamStatus",
        time="StartUTC",
        status="DownstreamStatus",
        bytes="DownstreamContentSize",
        range="request_Range",
        content_range="downstream_Content-Range",
    ),
    _named(
        "a Cloudflare log",
        "EdgeStartTimestamp",
        time="EdgeStartTimestamp",
        length="EdgeResponseBodyBytes",
        range="RequestHeaders.range",
        content_range="ResponseHeaders.content-range",
    ),
    _named("an Akamai DataStream log", "reqTimeSec reqPath", time="reqTimeSec", length="rspContentLen"),
    _named("a CloudFront log", "x-edge-location cs-uri-stem"),
    _named("a Fastly log", "fastly_server url"),
    _named("a Google Cloud request log", "httpRequest.requestUrl"),
    _named("a Google Cloud Storage usage log", "time_micros cs_uri cs_object"),
    _named("an Azure Front Door log", "properties.requestUri properties.httpStatusCode"),
    _named("an Envoy log", "start_time response_flags path", time="start_time"),
    _s3("bucket_name operation key_name", host="bucket_name", path="key_name", time="request_time"),
    _s3("bucket_name operation key request_uri", host="bucket_name"),  # as Athena exports it
    _s3("bucket operation key request_uri"),
    # The common log format, cut into columns. Its "host" is the client.
    _named("an access log", "host ident", host=""),
    _named("an access log", "host logname", host=""),
    _named("an access log", "host user code agent", host=""),
    _store("a CacheLib key-value trace", "key op op_count", time="op_time", method="op", repeat="op_count"),
    _store(
        "a Twitter cache trace", "key key_size value_size operation", method="operation", size="value_size"
    ),
)

_ENVOY = '[$time_iso8601] "$request" $status $_'
_ENVOY_END = '$received $bytes_sent $duration $_ "$_" "$_" "$_" "$authority"'
_ELB = '$time_iso8601 $_ $_ $_ $_ $_ $_ $status $_ $received $bytes_sent "$request"'
_HAPROXY = "$_ [$time_local] $_ $_ $timers $status $bytes_sent $_ $_ $_ $_ $_ "
_CLOUDFRONT = "$date $time $_ $bytes_sent $_ $method $_ $uri $status $_ $_ $query $_ $_ $_ $host "
_COMMON = '$_ $_ [$time_local] "$request" $status $body_bytes_sent$rest'
_REDIS_READS = "get|mget|getex|getrange|hget|hmget|hgetall|hvals|lrange|smembers|zrange|json\\.get"

# The first that fits a line reads it.
LINES = (
    Dialect(
        "an access log", line=f"$address {_COMMON}", columns={"range": "rest"}
    ),  # The commonest is first.
    _s3(
        line='$_ $bucket [$time_local] $_ $_ $_ $operation $key "$request_uri" $status $_ '
        "$bytes_sent $object_size"
    ),
    Dialect("an Envoy log", line=f"{_ENVOY} {_ENVOY_END}"),
    Dialect("an Istio log", line=f'{_ENVOY} $_ $_ "$_" {_ENVOY_END}'),
    Dialect("an Istio log", line=f'{_ENVOY} "$_" "$_" {_ENVOY_END}'),
    Dialect("an Envoy log", line='[$time_iso8601] "$request" $status $flags $received $bytes_sent $duration'),
    Dialect("an AWS Application Load Balancer log", line=f"$_ {_ELB}"),
    Dialect("an AWS Classic Load Balancer log", line=_ELB),
    Dialect("an HAProxy log", line=_HAPROXY + '{$domain$other_captures"$request"'),
    Dialect("an HAProxy log", line=_HAPROXY + '$captures"$request"'),
    Dialect("a CloudFront log", line=_CLOUDFRONT.replace(" ", "\t")),  # that has lost its header
    Dialect("a Squid log", line="$msec $duration $_ $_/$status $bytes_sent $request_method $url "),
    Dialect(
        "a LanCache log",
        line='[$_] $_ / $_[$time_local] "$request" $status $body_bytes_sent '
        '"$_" "$_" "$_" "$host" "$http_range"',
    ),
    Dialect("an access log with virtual hosts", line=f"$vhost $_ {_COMMON}", columns={"range": "rest"}),
    Dialect(
        "Redis's MONITOR",
        line='$msec [$db $_ "$command"$arguments',
        columns={"key": "arguments", "method": "command", "host": "db"},
        reads=re.compile(_REDIS_READS, re.IGNORECASE),
    ),
    _store(
        "a Twitter cache trace",
        line="$msec,$key,$key_size,$value_size,$_,$store_op,$ttl",
        method="store_op",
        size="value_size",
    ),
    # nginx, Apache, Varnish, Traefik and whatever else builds on the common log format.
    Dialect(
        "an access log",
        line='$before[$time_local]$between"$request" $status $body_bytes_sent$rest',
        columns={"range": "rest"},
    ),
)
