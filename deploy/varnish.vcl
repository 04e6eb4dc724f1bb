# Varnish for `duecache serve --adapter varnish://HOST:PORT`. Set the back end and the ACL.
#
# duecache alone decides what is cached. A viewer gets a hit if duecache has loaded the object, and is passed
# to the origin if not. duecache's commands are HEAD requests with a Duecache-Op header.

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
}

sub vcl_miss {
    call duecache_evict;
    if (req.http.Duecache-Op == "probe") {
        return (synth(404));
    }
    if (req.http.Duecache-Op != "load") {
        return (pass);
    }
}

sub vcl_backend_fetch {
    if (bereq.http.Duecache-Op) {
        # Varnish would ask for gzip, and hold another number of bytes than it reports.
        set bereq.http.Accept-Encoding = "identity";
    }
}

sub vcl_backend_response {
    if (bereq.http.Duecache-Op) {
        # Answer only when the whole object is in, so that a short body fails the load.
        set beresp.do_stream = false;
        set beresp.grace = 0s;
        set beresp.keep = 0s;
        if ((beresp.status != 200 && beresp.status != 203) || beresp.http.Set-Cookie ||
            beresp.http.Vary ~ "\*" || beresp.http.Surrogate-Control ~ "(?i)no-store" ||
            beresp.http.Cache-Control ~ "(?i)(^|,)\s*(no-store|no-cache|private)\s*($|[,=;])") {
            set beresp.uncacheable = true;
            set beresp.ttl = 0s;
        } else {
            # Until duecache evicts it.
            set beresp.ttl = 10y;
            set beresp.http.Duecache-Scope = bereq.http.Duecache-Scope;
        }
        return (deliver);
    }
}

sub vcl_deliver {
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
