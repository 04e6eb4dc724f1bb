"""A whole working example for nginx's `http` block."""

import re
import shutil
import ssl
from pathlib import Path
from urllib.parse import quote, urlsplit

from ...stream.address import Address
from ...stream.model import UsageError, shown
from ...stream.urls import BaseUrl
from .feed import FIELDS
from .keys import MANIFESTS
from .options import Options

_MIB = 1 << 20
_HOST = re.compile(r"[A-Za-z0-9_.:-]+")
_FIELDS_IN_A_ROW = 5

_TEMPLATE = r"""# nginx's cache, {role} by `duecache steer`. This goes in the http block.

{limit_note}
proxy_cache_path {cache_dir} levels=1:2 use_temp_path=off
    keys_zone=duecache:{zone}m inactive=30d {limit};

log_format duecache
{log_format};

# The path and query less CMCD, which differs from viewer to viewer.
map $request_uri $duecache_uri {{
    "~^([^?]*)\?CMCD=[^&]*$"          $1;
    "~^([^?]*\?)CMCD=[^&]*&(.*)$"     $1$2;
    "~^([^?]*\?.*?)&CMCD=[^&]*(.*)$"  $1$2;
    default                           $request_uri;
}}

upstream duecache_origin {{
    server {origin};
    keepalive 64;
}}

server {{
    listen {listen} backlog=4096;  # duecache loads from here. Add your public listeners.

    # This replaces an access_log of the http block. To keep that one, repeat it here.
    access_log syslog:server={feed},nohostname duecache;
    log_subrequest on;

    sendfile on;
    open_file_cache off;  # It would go on sending files that duecache has removed.
    add_header X-Cache-Status $upstream_cache_status always;

    proxy_cache duecache;
    proxy_cache_lock on;
    proxy_cache_revalidate on;
    proxy_cache_use_stale updating;
    proxy_cache_bypass $http_authorization;
    proxy_no_cache $http_authorization;
    proxy_http_version 1.1;
    proxy_buffer_size 16k;
    proxy_buffers 16 16k;
{tls}
    # The times below apply where the origin sends no Cache-Control or Expires.
    location / {{
{slicing}        proxy_cache_valid 200 206 30d;
{fetching}
    }}

    location ~* \.({manifests})$ {{
        proxy_cache_key $duecache_uri;
        set $duecache_key $duecache_uri;
        proxy_cache_valid 200 1s;  # A live stream's manifest changes.
{fetching}
    }}
}}
"""
_STEERED = """\
# There is no max_size, since nginx would go on counting the files that duecache removes.
# min_free keeps the disk from filling while duecache is not running."""
_OBSERVED = "# Before steering, replace max_size with min_free."
_WHOLE = """\
        proxy_cache_key $duecache_uri;
        set $duecache_key $duecache_uri;  # The same again, for the log.
"""
_SLICED = """\
        slice {size};
        proxy_cache_key $duecache_uri$slice_range;
        set $duecache_key $duecache_uri$slice_range;  # The same again, for the log.
        proxy_set_header Range $slice_range;
"""


def example(options: Options, capacity: int, origin: str, slice_size: int | None) -> str:
    if options.nginx.tls:
        raise UsageError("the example has no certificate: give --nginx as http://HOST:PORT")
    base = BaseUrl(origin)
    parts = urlsplit(base.url)
    secure = parts.scheme == "https"
    server = Address(parts.hostname or "", parts.port or (443 if secure else 80))
    for address in (server, options.feed, options.nginx):
        if not _HOST.fullmatch(address.host):
            raise UsageError(f"{shown(address.host)} is not a host's name or address")
    headers = {"Host": parts.netloc, "Connection": "", **base.headers}
    fetching = [f"proxy_set_header {name} {_quoted(value)};" for name, value in headers.items()]
    path = quote(base.path.rstrip("/"), "/%:@=,+")
    fetching.append(f"proxy_pass {parts.scheme}://duecache_origin{path}$duecache_uri;")
    rows = [FIELDS[n : n + _FIELDS_IN_A_ROW] for n in range(0, len(FIELDS), _FIELDS_IN_A_ROW)]
    root = options.cache_dir.absolute()
    return _TEMPLATE.format(
        role="observed" if options.observe else "steered",
        limit_note=_OBSERVED if options.observe else _STEERED,
        limit=f"max_size={capacity}" if options.observe else f"min_free={_min_free(root) // _MIB}m",
        cache_dir=_quoted(str(root)),
        zone=max(16, capacity >> 30),  # 8,000 keys for each GiB, since removed files keep theirs
        log_format="    '" + "\\t'\n    '".join("\\t".join(row) for row in rows) + "'",
        origin=server.host_port,
        listen=options.nginx.host_port,
        feed=options.feed.host_port,
        tls=_tls(server.host) if secure else "",
        slicing=_WHOLE if slice_size is None else _SLICED.format(size=slice_size),
        manifests="|".join(ending[1:] for ending in MANIFESTS),
        fetching="\n".join(f"        {line}" for line in fetching),
    )


def _quoted(text: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9_./:-]+", text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _min_free(root: Path) -> int:
    """A twentieth of the disk, or less if that would have nginx evicting from the start."""
    disk = shutil.disk_usage(next(folder for folder in (root, *root.parents) if folder.exists()))
    return max(min(disk.total // 20, disk.free // 4), _MIB)


def _tls(host: str) -> str:
    authorities = ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt"
    lines = ["server_name on", f"name {host}", "verify on", "verify_depth 4"]
    lines.append(f"trusted_certificate {_quoted(authorities)}")
    return "".join(f"    proxy_ssl_{line};\n" for line in lines)
