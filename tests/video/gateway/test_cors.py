"""The origin decides which sites may read, and CMCD's headers need nothing from it."""

import pytest

from support.origin import Reply

ALLOW = "Access-Control-Allow-Origin"


def preflight(site, headers):
    asked = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": headers}
    return site.get("1.ts", "OPTIONS", Origin="https://a.example", **asked)


@pytest.mark.parametrize("vary", [{}, {"Vary": "Origin"}])
def test_sites_share_the_bytes_and_each_gets_its_own_grant(site, monkeypatch, vary):
    def objects(_):
        asker = site.origin.requests[-1].headers.get("origin")
        if asker == "https://banned.example":
            return Reply(status=403)
        return Reply(b"bytes", headers=vary | ({ALLOW: asker} if asker == "https://a.example" else {}))

    monkeypatch.setattr(site.origin, "objects", objects)
    for name in ("1.ts", "2.ts", "1.ts"):
        answers = [site.get(name, Origin=f"https://{who}.example") for who in "ab"] + [site.get(name)]
        assert [answer.headers[ALLOW] for answer in answers] == ["https://a.example", None, None]
        assert {(answer.body, answer.headers["Vary"]) for answer in answers} == {(b"bytes", "Origin")}
    assert [seen.headers.get("range") for seen in site.seen] == [None, "bytes=0-0", "bytes=0-0", None]
    assert site.get("1.ts", Origin="https://banned.example").status == 403


def test_a_grant_to_all_needs_no_further_request(site):
    site.put("1.ts", Reply(b"bytes", headers={ALLOW: "*"}))
    assert site.get("1.ts", Origin="https://a.example").headers[ALLOW] == "*"
    assert len(site.seen) == 1


def test_a_preflight_that_only_cmcd_causes_is_answered_here(site):
    answer = preflight(site, "cmcd-object,cmcd-request,range")
    assert (answer.status, answer.headers[ALLOW], site.seen) == (204, "https://a.example", [])
    assert "CMCD-Request" in answer.headers["Access-Control-Allow-Headers"]


def test_any_other_is_the_origins_to_answer(site):
    site.put("1.ts", Reply(headers={ALLOW: "*", "Access-Control-Allow-Headers": "X-Token"}))
    allowed = preflight(site, "cmcd-request,x-token").headers.get_all("Access-Control-Allow-Headers")
    assert allowed == ["X-Token", "CMCD-Request, CMCD-Object, CMCD-Status, CMCD-Session"]
    assert site.seen[0].headers["access-control-request-headers"] == "x-token"
    site.put("1.ts", Reply(b"no", status=403))
    answer = preflight(site, "x-token")
    assert (answer.status, answer.headers[ALLOW]) == (403, None)
