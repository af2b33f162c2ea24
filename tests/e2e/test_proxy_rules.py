"""Address lists, URL rules and status rules behind the real proxies."""

import pytest
import yaml
from harness import HTTP_PROXIES, request, wait_for

CLIENT, OTHER, THIRD = "127.0.0.66", "127.0.0.7", "127.0.0.8"

# The examples of the Traefik fail2ban plugin, which must work as they are.
LIST_EXAMPLE = """
files:
  - "tests/test-ipfile.txt"
ip:
  - "::1"
  - "127.0.0.1"
"""
FULL_EXAMPLE = """
rules:
  urlregexps:
  - regexp: "/no"
    mode: block
  - regexp: "/yes"
    mode: allow
  bantime: "3h"
  findtime: "10m"
  maxretry: 4
  enabled: true
  statuscode: "400,401,403-499"
"""
URL_EXAMPLE = """
rules:
  urlregexps:
  - regexp: "/whoami"
    mode: allow
  - regexp: "/do-not-access"
    mode: block
"""

# How each proxy's responses reach the daemon: as shipped, then the variants in the docs.
HAPROXY_HTTPLOG = {
    "check-request report-response": "check-request",
    "    timeout http-request 10s": "    option httplog\n    log 127.0.0.1:514 local0",
}
RESPONSE_SOURCES = [
    *(pytest.param(name, {}, id=name) for name in HTTP_PROXIES),
    pytest.param("haproxy", HAPROXY_HTTPLOG, id="haproxy-httplog"),
    pytest.param("traefik", {"format: json": "format: common"}, id="traefik-common"),
]


def statuses(proxy, path, source, count):
    return [proxy.get(path, source).status for _ in range(count)]


def following_access_log(scratch, name):
    log = scratch / name / "access.log"
    log.parent.mkdir()
    log.touch()
    return {"syslog": {"files": [str(log)]}}


def start_with_list_file(make_daemon, config):
    daemon = make_daemon(config, start=False)
    (daemon.directory / "tests").mkdir()
    (daemon.directory / "tests/test-ipfile.txt").write_text(f"{CLIENT}\n")
    return daemon.start()


@pytest.mark.parametrize("name", HTTP_PROXIES)
def test_url_rules(name, make_daemon, make_proxy):
    urls = [
        {"regexp": "^/public/", "mode": "allow"},
        {"regexp": "^/admin", "mode": "block"},
        {"regexp": "^/public/secret", "mode": "block"},
        {"regexp": "^/trap", "mode": "ban"},
    ]
    daemon = make_daemon(
        {
            "rules": {"enabled": True, "maxretry": 1000, "urlregexps": urls},
            "denylist": {"ip": THIRD},
        }
    )
    proxy = make_proxy(name, daemon)
    forged = {"X-Forwarded-Uri": "/public/", "X-Original-URI": "/public/"}

    for path in [
        "/admin",
        "/public/secret",
        "/%61dmin",
        "//admin",
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/admin?/public/",
        "/" + "./" * 1500 + "admin",
    ]:
        assert proxy.get(path, OTHER).status == 403, path
        assert proxy.get(path, OTHER, headers=forged).status == 403, path
    assert proxy.get("/", OTHER).status == 200, "a blocked URL must not ban"

    assert proxy.get("/trap", CLIENT).status == 403
    assert proxy.get("/public/a", CLIENT).status == 200
    for path in ["/", "/public/../a", "/public/%2e%2e/a", "/a?/public/"]:
        assert proxy.get(path, CLIENT, headers=forged).status == 403, path

    assert proxy.get("/public/a", THIRD).status == 403, "the deny list beats an allowed URL"


@pytest.mark.parametrize("name", HTTP_PROXIES)
def test_maxretry_requests_pass_and_the_next_is_banned(name, make_daemon, make_proxy):
    daemon = make_daemon({"rules": {"enabled": True, "maxretry": 3}})
    proxy = make_proxy(name, daemon)
    assert statuses(proxy, "/status/404", CLIENT, 5) == [404, 404, 404, 403, 403]
    assert proxy.get("/", OTHER).status == 200


@pytest.mark.parametrize("name", ["haproxy", "envoy", "nginx"])
def test_tcp_connections_are_not_counted_as_requests(name, make_daemon, make_proxy):
    proxy = make_proxy(name, make_daemon({"rules": {"enabled": True, "maxretry": 1}}))
    assert [request(proxy.imap_port, source=CLIENT).status for _ in range(3)] == [200] * 3


def test_an_nginx_internal_redirect_is_counted_once(make_daemon, make_proxy):
    daemon = make_daemon({"rules": {"enabled": True, "maxretry": 3}})
    redirect = {"location / {": "location /old { try_files /absent /new; }\nlocation / {"}
    proxy = make_proxy("nginx", daemon, edits=redirect)
    assert statuses(proxy, "/old", CLIENT, 4) == [200, 200, 200, 403]


@pytest.mark.parametrize(("name", "edits"), RESPONSE_SOURCES)
def test_status_rules(name, edits, make_daemon, make_proxy, scratch):
    daemon = make_daemon(yaml.safe_load(FULL_EXAMPLE) | following_access_log(scratch, name))
    proxy = make_proxy(name, daemon, edits=edits)

    # None of these may count: unlisted codes, an allowed URL, and our own refusals.
    assert statuses(proxy, "/", OTHER, 6) == [200] * 6
    assert statuses(proxy, "/status/402", OTHER, 6) == [402] * 6
    assert statuses(proxy, "/status/500", OTHER, 6) == [500] * 6
    assert statuses(proxy, "/yes/status/404", OTHER, 6) == [404] * 6
    assert statuses(proxy, "/no", OTHER, 6) == [403] * 6
    assert statuses(proxy, "/status/401", OTHER, 4) == [401] * 4

    framing = {"X-Forwarded-For": OTHER, "X-Real-IP": OTHER}
    for status in (400, 401, 403, 404, 499):
        assert proxy.get(f"/status/{status}", CLIENT, headers=framing).status == status
    daemon.wait_for_ban(CLIENT)
    assert proxy.get("/", CLIENT).status == 403
    assert proxy.get("/yes", CLIENT).status == 200
    assert daemon.metric("fail2ban_ban_duration_seconds_sum") == 3 * 3600

    # Logs arrive in order, so all of OTHER's responses have been seen by now.
    assert proxy.get("/status/401", OTHER).status == 401
    daemon.wait_for_ban(OTHER)


def test_caddy_access_lines_count_as_the_journal_gives_them(make_daemon, make_proxy):
    daemon = make_daemon({"rules": {"maxretry": 1, "statuscode": "404"}})
    proxy = make_proxy("caddy", daemon, edits={"output file /var/log/caddy/access.log": ""})
    assert statuses(proxy, "/status/404", CLIENT, 2) == [404, 404]
    wait_for(lambda: proxy.process.log.count('"status":404') == 2, "Caddy's standard error")
    daemon.syslog(f"<30>caddy[7]: {line}" for line in proxy.process.log.splitlines())
    daemon.wait_for_ban(CLIENT)


def test_plugin_allowlist_example(make_daemon, make_proxy):
    config = {"allowlist": yaml.safe_load(LIST_EXAMPLE), "rules": {"enabled": True, "maxretry": 2}}
    proxy = make_proxy("traefik", start_with_list_file(make_daemon, config))
    assert statuses(proxy, "/", CLIENT, 4) == [200] * 4
    assert statuses(proxy, "/", OTHER, 4) == [200, 200, 403, 403]


@pytest.mark.parametrize(
    ("denylist", "from_file"), [(yaml.safe_load(LIST_EXAMPLE), 403), ({"ip": "127.0.0.1"}, 200)]
)
def test_plugin_denylist_examples(denylist, from_file, make_daemon, make_proxy):
    proxy = make_proxy("traefik", start_with_list_file(make_daemon, {"denylist": denylist}))
    assert proxy.get("/", "127.0.0.1").status == 403
    assert proxy.get("/", CLIENT).status == from_file
    assert proxy.get("/", OTHER).status == 200


def test_plugin_example_with_no_definitions(make_daemon, make_proxy):
    proxy = make_proxy("traefik", make_daemon({"rules": {}}))
    assert statuses(proxy, "/", CLIENT, 601) == [200] * 600 + [403]


def test_plugin_example_with_several_definitions(make_daemon, make_proxy):
    proxy = make_proxy("traefik", make_daemon(yaml.safe_load(URL_EXAMPLE)))
    assert statuses(proxy, "/whoami", CLIENT, 20) == [200] * 20
    assert proxy.get("/do-not-access", CLIENT).status == 403
    assert proxy.get("/whoami/do-not-access", CLIENT).status == 403


def test_plugin_diagram_starts_afresh_after_bantime(make_daemon, make_proxy):
    daemon = make_daemon({"rules": {"enabled": True, "maxretry": 3, "bantime": "2s"}})
    proxy = make_proxy("traefik", daemon)
    assert statuses(proxy, "/", CLIENT, 5) == [200, 200, 200, 403, 403]
    wait_for(lambda: proxy.get("/", CLIENT).status == 200, "the ban to end")
    assert statuses(proxy, "/", CLIENT, 3) == [200, 200, 403]
