"""One visit to two sites, written as each server and CDN would log it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

START = 1_751_371_200  # 1 July 2025, 12:00 UTC


class Hit(NamedTuple):
    time: int
    method: str
    host: str
    path: str
    query: str
    status: int
    sent: int

    @property
    def target(self):
        return f"{self.path}?{self.query}" if self.query else self.path

    @property
    def line(self):
        return f"{self.method} {self.target} HTTP/1.1"

    @property
    def url(self):
        return f"https://{self.host}{self.target}"

    def at(self, pattern):
        return datetime.fromtimestamp(self.time, UTC).strftime(pattern)

    @property
    def local(self):
        return self.at("%d/%b/%Y:%H:%M:%S +0000")

    @property
    def iso(self):
        return self.at("%Y-%m-%dT%H:%M:%S.000Z")


HITS = [
    Hit(START, "GET", "a.test", "/site.css", "", 200, 700),
    Hit(START + 3, "PUT", "a.test", "/upload", "", 200, 9),
    Hit(START + 5, "GET", "b.test", "/site.css", "", 200, 410),
    Hit(START + 8, "GET", "a.test", "/map", "z=4", 200, 31000),
    Hit(START + 13, "GET", "a.test", "/lost", "", 404, 88),
    Hit(START + 21, "GET", "a.test", "/map", "z=5", 200, 52000),
    Hit(START + 34, "GET", "a.test", "/map", "z=4", 304, 0),
]


def expected(with_hosts):
    """The key, time and size of each request."""
    sizes = {0: 700, 2: 410, 3: 31000, 5: 52000, 6: 31000}
    return [(HITS[n].host * with_hosts + HITS[n].target, HITS[n].time, size) for n, size in sizes.items()]


def combined(h):
    return f'203.0.113.7 - - [{h.local}] "{h.line}" {h.status} {h.sent or "-"} "-" "curl/8"'


def _envoy(h, between):
    return f'[{h.iso}] "{h.line}" {h.status} - {between}17 {h.sent} 4 3 "-" "c" "7" "{h.host}" "10.0.0.2:80"'


def _elb(h):
    request = f"{h.method} https://{h.host}:443{h.target} HTTP/2.0"
    return f'{h.iso} lb 203.0.113.7:5 - -1 -1 -1 {h.status} - 17 {h.sent} "{request}" "curl/8" - -'


def caddy(h, **more):
    request = {"method": h.method, "host": h.host, "uri": h.target, "headers": {"Accept": ["*/*"]}}
    entry = {"level": "info", "ts": h.time + 0.0, "logger": "http.log.access", "msg": "handled request"}
    return {**entry, "request": request, "size": h.sent, "status": h.status, **more}


def _w3c(h, separator):
    cells = [h.at("%Y-%m-%d"), h.at("%X"), "ZRH1", h.sent, h.method, "cdn.test", h.path, h.status]
    return separator.join(map(str, [*cells, h.query or "-", h.host, "-"]))


W3C_NAMES = (
    "date time x-edge-location sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header "
    "sc-content-len"
)


def _flat(names, values):
    return lambda h: dict(zip(names.split(), values(h), strict=True))


def _usual(h):
    return h.method, h.host, h.target, h.status, h.sent


# What it is taken for, whether it names hosts, the lines above its entries, and an entry.
LOGS = {
    "nginx": ("an access log", False, "", combined),
    "apache vhost": ("virtual hosts", True, "", lambda h: f"{h.host}:443 {combined(h)}"),
    "lancache": (
        "LanCache",
        True,
        "",
        lambda h: (
            f'[games] 203.0.113.7 / - - - [{h.local}] "{h.line}" {h.status} {h.sent} "-" "x" "HIT" '
            f'"{h.host}" "-"'
        ),
    ),
    "envoy": ("Envoy", True, "", lambda h: _envoy(h, "")),
    "istio": ("Istio", True, "", lambda h: _envoy(h, 'via_upstream - "-" ')),
    "alb": ("Application Load Balancer", True, "", lambda h: f"h2 {_elb(h)}"),
    "elb": ("Classic Load Balancer", True, "", _elb),
    "haproxy": (
        "HAProxy",
        False,
        "",
        lambda h: (
            f"203.0.113.7:5 [{h.at('%d/%b/%Y:%X.000')}] in~ out/s 0/0/-1/2/+3 "
            f'{h.status} +{h.sent} - - ---- 2/2/0/0/0 0/0 {{curl 8|}} "{h.line}"'
        ),
    ),
    "haproxy with a captured host": (
        "HAProxy",
        True,
        "",
        lambda h: LOGS["haproxy"][3](h).replace("{curl 8|}", f"{{{h.host}|curl/8}} {{text/css}}"),
    ),
    "envoy, shortened": ("Envoy", False, "", lambda h: _envoy(h, "").partition(' "-"')[0]),
    "cloudfront, no header": (
        "CloudFront",
        True,
        "",
        lambda h: (
            f"{h.at('%Y-%m-%d %X')} ZRH1 {h.sent} ::1 {h.method} cdn.test {h.path} {h.status} - curl/8 "
            f"{h.query or '-'} - Hit 7f {h.host} https".replace(" ", "\t")
        ),
    ),
    "squid": (
        "Squid",
        True,
        "",
        lambda h: (
            f"{h.time}.000 {4:6} ::1 TCP_HIT/{h.status} {h.sent} {h.method} {h.url} - HIER_NONE/- text/css"
        ),
    ),
    "s3": (
        "S3",
        True,
        "",
        lambda h: (
            f"7a {h.host} [{h.local}] 203.0.113.7 - 9F REST.{h.method}.OBJECT {h.path[1:]} "
            f'"{h.method} /{h.host}{h.path}?X-Amz-Signature={h.time}{"&" * bool(h.query)}{h.query} HTTP/1.1" '
            f'{h.status} - {h.sent or "-"} {h.sent or "-"} 5 4 "-" "curl/8" -'
        ),
    ),
    "cloudfront": ("CloudFront", True, f"#Version: 1.0\n#Fields: {W3C_NAMES}\n", lambda h: _w3c(h, "\t")),
    "cloudfront json": ("CloudFront", True, "", _flat(W3C_NAMES, lambda h: _w3c(h, " ").split())),
    "iis": (
        "W3C",
        True,
        f"#Fields: {W3C_NAMES.replace('x-edge-location', 's-ip')}\n",
        lambda h: _w3c(h, " "),
    ),
    "caddy": ("Caddy", True, "", caddy),
    "traefik": (
        "Traefik",
        True,
        "",
        _flat(
            "time StartUTC RequestMethod RequestHost RequestPath DownstreamStatus DownstreamContentSize "
            "level msg",
            lambda h: ("2025-07-01T13:00:00Z", h.iso, *_usual(h), "info", ""),
        ),
    ),
    "cloudflare": (
        "Cloudflare",
        True,
        "",
        _flat(
            "EdgeStartTimestamp ClientRequestMethod ClientRequestHost ClientRequestURI EdgeResponseStatus "
            "EdgeResponseBodyBytes EdgeResponseBytes",
            lambda h: (h.time * 10**9, *_usual(h), h.sent + 300),
        ),
    ),
    "akamai": (
        "Akamai",
        True,
        "",
        _flat(
            "reqTimeSec reqMethod reqHost reqPath queryStr statusCode bytes objSize",
            lambda h: (
                f"{h.time}.000",
                h.method,
                h.host,
                h.path[1:],
                h.query or "-",
                str(h.status),
                "5",
                str(h.sent),
            ),
        ),
    ),
    "fastly": (
        "Fastly",
        True,
        "",
        _flat(
            "timestamp request_method host url response_status response_body_size fastly_server",
            lambda h: (h.at("%Y-%m-%dT%X+0000"), *_usual(h), "cache-1"),
        ),
    ),
    "envoy json": (
        "Envoy",
        True,
        "",
        _flat(
            "start_time method authority path response_code bytes_sent response_flags",
            lambda h: (h.iso, *_usual(h), "-"),
        ),
    ),
    "google": (
        "Google Cloud request",
        True,
        "",
        lambda h: {
            "timestamp": h.iso,
            "httpRequest": {
                "requestMethod": h.method,
                "requestUrl": h.url,
                "status": h.status,
                "requestSize": "17",
            }
            | ({"responseSize": str(h.sent)} if h.sent else {}),
        },
    ),
    "google storage": (
        "Storage",
        True,
        '"time_micros","cs_method","cs_host","cs_uri","sc_status","sc_bytes","cs_object"\n',
        lambda h: ",".join(f'"{cell}"' for cell in (h.time * 10**6, *_usual(h), h.path[1:])),
    ),
    "azure": (
        "Azure",
        True,
        "",
        lambda h: {
            "time": h.iso,
            "properties": {
                "httpMethod": h.method,
                "requestUri": h.url,
                "httpStatusCode": str(h.status),
                "responseBytes": str(h.sent),
            },
        },
    ),
    "nginx json": (
        "JSON Lines",
        True,
        "",
        _flat(
            "time_local host uri request status body_bytes_sent request_time",
            lambda h: (h.local, h.host, h.path, h.line, str(h.status), str(h.sent), "0.004"),
        ),
    ),
    "elastic common schema": (
        "JSON Lines",
        True,
        "",
        lambda h: {
            "@timestamp": h.iso,
            "host": {"name": "collector"},
            "url": {"original": h.target, "domain": h.host},
            "http": {
                "request": {"method": h.method},
                "response": {"status_code": h.status, "body": {"bytes": h.sent}},
            },
        },
    ),
    "export": (
        "CSV",
        True,
        "Time,Method,Host,URL,Status Code,Bytes\n",
        lambda h: ",".join(map(str, (h.iso, *_usual(h)))),
    ),
    "parsed common log": (
        "an access log",
        False,
        "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\n",
        lambda h: f"client{h.time}.test\t-\t{h.time}\t{h.method}\t{h.target}\t{h.status}\t{h.sent}",
    ),
}


def lines_of(name, hits=HITS):
    *_, top, entry = LOGS[name]
    entries = (each if isinstance(each, str) else json.dumps(each) for each in map(entry, hits))
    return [*top.splitlines(), *entries]


def text_of(name, hits=HITS):
    return "\n".join(lines_of(name, hits)) + "\n"
