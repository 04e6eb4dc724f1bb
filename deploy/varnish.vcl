# Varnish for `duecache serve --adapter varnish://HOST:PORT`. Set the back end and the ACL.
#
# duecache alone decides what is cached. A viewer gets a hit if duecache has loaded the object, and is passed
# to the origin if not. duecache's commands are HEAD requests with a Duecache-Op header.
#
# Every site's viewers share one copy, and cross-origin rules stay the origin's. Before a browser's hit, the
# request restarts to look up a "grant": the CORS headers that the origin gives that site in that folder.

vcl 4.1;

import purge;
import std;

backend default {
    .host = "127.0.0.1";
    .port = "8080";
}

# Where duecache runs.
acl duecache {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.restarts == 0) {
        unset req.http.Duecache-Grant;
        # CMCD describes the player, not the object.
        set req.url = regsub(req.url, "(\?.*)&CMCD=[^&]*", "\1");
        set req.url = regsub(req.url, "\?CMCD=[^&]*&", "?");
        set req.url = regsub(req.url, "\?CMCD=[^&]*$", "");
    }
    if (req.http.Duecache-Grant == "refused") {
        return (pass);
    }
    if (req.http.Duecache-Op) {
        # A second address in X-Forwarded-For means that a proxy, perhaps a local one, sent this for a viewer.
        if (client.ip !~ duecache || req.http.X-Forwarded-For ~ "," ||
            req.http.Duecache-Scope !~ "^[0-9a-f]+$") {
            unset req.http.Duecache-Op;
            return (synth(403));
        }
        if (req.http.Duecache-Op == "reset") {
            if (std.ban("obj.http.Duecache-Scope == " + req.http.Duecache-Scope)) {
                return (synth(200));
            }
            return (synth(500));
        }
        if (req.http.Duecache-Op == "probe") {
            set req.hash_ignore_busy = true;
        }
    }
}

sub vcl_hash {
    if (req.http.Duecache-Grant == "wanted") {
        hash_data("grant");
        hash_data(req.http.Origin);
        hash_data(req.http.Host);
        hash_data(regsub(req.url, "[^/?]*(\?.*)?$", ""));
        return (lookup);
    }
}

sub duecache_evict {
    if (req.http.Duecache-Op == "evict") {
        purge.hard();
        return (synth(200));
    }
}

sub vcl_hit {
    call duecache_evict;
    if (req.http.Duecache-Op == "probe") {
        return (synth(200));
    }
    if (req.http.Origin && obj.http.Duecache-By-Site && !req.http.Duecache-Grant) {
        set req.http.Duecache-Grant = "wanted";
        return (restart);
    }
}

sub vcl_miss {
    call duecache_evict;
    if (req.http.Duecache-Op == "probe") {
        return (synth(404));
    }
    if (req.http.Duecache-Op != "load" && req.http.Duecache-Grant != "wanted") {
        return (pass);
    }
}

sub vcl_backend_fetch {
    if (bereq.http.Duecache-Op) {
        # Varnish would ask for gzip, and hold another number of bytes than it reports.
        set bereq.http.Accept-Encoding = "identity";
    }
    if (bereq.http.Duecache-Grant == "wanted") {
        # Not HEAD, to which an origin may give other rules.
        set bereq.http.Range = "bytes=0-0";
        unset bereq.http.If-None-Match;
        unset bereq.http.If-Modified-Since;
    }
}

sub vcl_backend_response {
    if (bereq.http.Duecache-Grant == "wanted") {
        # Only these headers are kept, and no body: vcl_backend_error makes an object of them.
        set bereq.http.Duecache-Allow = beresp.http.Access-Control-Allow-Origin;
        set bereq.http.Duecache-Credentials = beresp.http.Access-Control-Allow-Credentials;
        set bereq.http.Duecache-Expose = beresp.http.Access-Control-Expose-Headers;
        set bereq.http.Duecache-Timing = beresp.http.Timing-Allow-Origin;
        if (beresp.status < 300) {
            return (error(200));
        }
        return (error(beresp.status));
    }
    if (bereq.http.Duecache-Op) {
        # Answer only when the whole object is in, so that a short body fails the load.
        set beresp.do_stream = false;
        set beresp.grace = 0s;
        set beresp.keep = 0s;
        std.collect(beresp.http.Vary);
        std.collect(beresp.http.Cache-Control);
        # Many origins say nothing of CORS to a request without an Origin header, not even in Vary.
        set beresp.http.Duecache-Vary = beresp.http.Vary;
        if (beresp.http.Vary ~ "(?i)(^|,)\s*origin\s*($|,)") {
            set beresp.http.Duecache-By-Site = "true";
        } else if (!beresp.http.Access-Control-Allow-Origin) {
            set beresp.http.Duecache-By-Site = "true";
            set beresp.http.Duecache-Vary = regsub(beresp.http.Vary + ", Origin", "^, ", "");
        }
        # Grants see to Origin, and requests with cookies or credentials never get a hit.
        set beresp.http.Vary = regsuball("," + beresp.http.Vary,
            "(?i),\s*(origin|access-control-request-[a-z]+|cmcd-[a-z]+|cookie|authorization|host|range)?\s*(?=,|$)", "");
        set beresp.http.Duecache-Control = beresp.http.Cache-Control + "," + beresp.http.CDN-Cache-Control + "," +
            beresp.http.Surrogate-Control;
        # A copy that varies by anything else, such as User-Agent, would be a hit for duecache alone.
        if ((beresp.status != 200 && beresp.status != 203) || beresp.http.Set-Cookie ||
            beresp.http.Vary !~ "(?i)^(,\s*accept(-encoding)?\s*)*$" ||
            beresp.http.Duecache-Control ~ "(?i)(^|,)\s*(no-store|no-cache|private)\s*($|[,=;])") {
            set beresp.uncacheable = true;
            set beresp.ttl = 0s;
        } else {
            # Until duecache evicts it.
            set beresp.ttl = 10y;
            set beresp.http.Duecache-Scope = bereq.http.Duecache-Scope;
        }
        unset beresp.http.Duecache-Control;
        set beresp.http.Vary = regsub(beresp.http.Vary, "^,\s*", "");
        if (beresp.http.Vary == "") {
            unset beresp.http.Vary;
        }
        return (deliver);
    }
}

sub vcl_backend_error {
    if (bereq.http.Duecache-Grant == "wanted") {
        if (beresp.status >= 500 && bereq.is_bgfetch) {
            # The last grant outlasts an outage of the origin.
            return (abandon);
        }
        set beresp.storage = storage.Transient;
        set beresp.ttl = 1s;
        set beresp.grace = 0s;
        if (beresp.status == 200) {
            set beresp.ttl = 1m;
            set beresp.grace = 10m;
            set beresp.http.Duecache-Allow = bereq.http.Duecache-Allow;
            set beresp.http.Duecache-Credentials = bereq.http.Duecache-Credentials;
            set beresp.http.Duecache-Expose = bereq.http.Duecache-Expose;
            set beresp.http.Duecache-Timing = bereq.http.Duecache-Timing;
        }
        return (deliver);
    }
}

sub duecache_apply_grant {
    unset resp.http.Access-Control-Allow-Origin;
    unset resp.http.Access-Control-Allow-Credentials;
    unset resp.http.Access-Control-Expose-Headers;
    unset resp.http.Timing-Allow-Origin;
    if (req.http.Duecache-Allow != "") {
        set resp.http.Access-Control-Allow-Origin = req.http.Duecache-Allow;
    }
    if (req.http.Duecache-Credentials != "") {
        set resp.http.Access-Control-Allow-Credentials = req.http.Duecache-Credentials;
    }
    if (req.http.Duecache-Expose != "") {
        set resp.http.Access-Control-Expose-Headers = req.http.Duecache-Expose;
    }
    if (req.http.Duecache-Timing != "") {
        set resp.http.Timing-Allow-Origin = req.http.Duecache-Timing;
    }
}

sub vcl_deliver {
    if (req.http.Duecache-Grant == "wanted") {
        set req.http.Duecache-Grant = "refused";
        if (resp.status == 200) {
            set req.http.Duecache-Grant = "given";
            set req.http.Duecache-Allow = resp.http.Duecache-Allow;
            set req.http.Duecache-Credentials = resp.http.Duecache-Credentials;
            set req.http.Duecache-Expose = resp.http.Duecache-Expose;
            set req.http.Duecache-Timing = resp.http.Duecache-Timing;
        }
        return (restart);
    }
    if (req.http.Duecache-Grant == "given" && resp.http.Duecache-By-Site) {
        call duecache_apply_grant;
    }
    if (resp.http.Duecache-Vary ~ ".") {
        set resp.http.Vary = resp.http.Duecache-Vary;
    }
    unset resp.http.Duecache-Vary;
    unset resp.http.Duecache-By-Site;
    unset resp.http.Duecache-Scope;
    if (req.http.Duecache-Op) {
        # The 1 is the version of these commands.
        set resp.http.Duecache-Op = req.http.Duecache-Op + " 1";
        set resp.http.Duecache-Kept = !obj.uncacheable;
    }
}

sub vcl_synth {
    if (req.http.Duecache-Op) {
        set resp.http.Duecache-Op = req.http.Duecache-Op + " 1";
    }
}
