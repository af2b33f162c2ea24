"""The REST API and its guard, and the metrics."""

import base64
import json
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest
from harness import ROOT, connect, dovecot_failure, request, wait_for

JSON = '-H "Content-Type: application/json"'


def curl(daemon, arguments):
    """Runs a command as it is documented for the default port."""
    command = "curl -sS " + arguments.replace(":8888", f":{daemon.port('nginx')}")
    output = subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout
    return json.loads(output) if output else None


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def exchange(port, data):
    with connect(port) as connection:
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


@pytest.mark.parametrize("database", [False, True])
def test_the_well_known_curl_commands(make_daemon, scratch, database):
    daemon = make_daemon({"database": {"enabled": database, "dsn": str(scratch / "config.db")}})
    api = "http://localhost:8888/api"

    def send(method, route, body):
        reply = curl(daemon, f"-X {method} {api}/{route} {JSON} -d '{json.dumps(body, indent=2)}'")
        assert reply["success"] and reply["ip_address"] == body["ip_address"]
        return reply["message"]

    health = curl(daemon, "http://localhost:8888/health")
    assert health == {"status": "healthy", "service": "fail2ban-nginx-auth"}
    attacker, admin = {"ip_address": "192.168.1.100"}, {"ip_address": "10.0.0.1"}
    auth = """-H "X-Real-IP: 192.168.1.100" http://localhost:8888/auth -w '%{http_code}'"""
    assert curl(daemon, auth) == 200

    send("POST", "ban", attacker | {"duration": "1h", "reason": "Suspicious activity"})
    assert curl(daemon, auth) == 403
    bans = curl(daemon, f"{api}/temp-bans")
    assert bans["count"] == 1 and bans["temp_bans"][0]["ip_address"] == "192.168.1.100"
    assert re.fullmatch(r"1h0m0s|59m\d+s", bans["temp_bans"][0]["duration_remaining"])
    stats = curl(daemon, f"{api}/radix-stats")["stats"]
    assert [stats[key] for key in ("total_ips_tracked", "currently_banned", "tree_nodes")] == [
        1
    ] * 3
    assert curl(daemon, f"-X POST {api}/purge-bans")["purged_count"] == 1
    assert curl(daemon, auth) == 200

    note = {"reason": "Malicious activity detected", "created_by": "admin"}
    message = send("POST", "ban", attacker | {"permanent": True} | note)
    assert message == "IP 192.168.1.100 permanently banned (blacklisted)"
    [entry] = curl(daemon, f"{api}/blacklist")["blacklist"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", entry.pop("created_at"))
    assert entry == attacker | note and curl(daemon, auth) == 403
    send("POST", "unban", attacker | {"reason": "False positive"})
    assert curl(daemon, auth) == 200 and curl(daemon, f"{api}/blacklist")["count"] == 0

    daemon.ban("10.0.0.0/8")
    send("POST", "whitelist", admin | {"reason": "Admin workstation"})
    send("POST", "whitelist", admin | {"reason": "Trusted admin IP", "created_by": "admin"})
    [entry] = curl(daemon, f"{api}/whitelist")["whitelist"]
    assert entry["reason"] == "Trusted admin IP" and daemon.auth("10.0.0.1") == 200
    send("DELETE", "whitelist", admin)
    assert daemon.auth("10.0.0.1") == 403

    source = curl(daemon, "http://localhost:8888/config/source")
    assert source["patterns_source"] == ("database" if database else "file")
    status = curl(daemon, "http://localhost:8888/database/status")
    assert (status["enabled"], status["connected"]) == (database, database)


def test_plain_curl_works_over_tcp_and_the_control_socket(daemon):
    assert curl(daemon, """localhost:8888/api/ban -d '{"ip_address":"203.0.113.1"}'""")["success"]
    control = f"--unix-socket {daemon.control_socket} http://localhost"
    assert curl(daemon, f"{control}/api/temp-bans")["count"] == 1
    assert daemon.control_socket.stat().st_mode & 0o777 == 0o660


def test_every_reply_fits_the_openapi_file(daemon):
    document = json.loads((ROOT / "docs/openapi.json").read_text())
    assert daemon.api("/api/openapi.json").json == document
    daemon.syslog([dovecot_failure("203.0.113.9")] * 5)
    daemon.wait_for_ban("203.0.113.9")
    daemon.ban("203.0.113.10", permanent=True)
    daemon.api("/api/whitelist", {"ip_address": "203.0.113.11"})
    operations = [(m, p, op) for p, item in document["paths"].items() for m, op in item.items()]
    for method, path, operation in sorted(operations, key=lambda entry: entry[0] != "get"):
        if path == "/metrics":
            continue
        body = None if method == "get" else {"ip_address": "203.0.113.1"}
        reply = daemon.api(path + "?ip=203.0.113.9", body, method.upper())
        assert reply.status == 200, (path, reply.text)
        if content := operation["responses"]["200"].get("content"):
            schema = content["application/json"]["schema"]
            jsonschema.validate(reply.json, schema | {"components": document["components"]})


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("not json", "JSON"),
        ({}, "ip_address"),
        ({"ip_address": "300.1.1.1"}, "300.1.1.1"),
        ({"ip_address": 7}, "string"),
        ({"ip_addresses": ["203.0.113.1", "203.0.113.0/33"]}, "/33"),
        ({"ip_address": "203.0.113.1", "duration": "soon"}, "soon"),
        ({"ip_address": "203.0.113.1", "duration": -5}, "-5"),
        ({"ip_address": "203.0.113.1", "duration": "0s"}, "permanent"),
        ({"ip_address": "203.0.113.1", "permanant": True}, "permanant"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(daemon, body, named):
    reply = daemon.api("/api/ban", body)
    assert reply.status == 400 and reply.json["success"] is False and named in reply.json["message"]
    assert daemon.auth("203.0.113.1") == 200


def test_wrong_routes_methods_and_sizes(daemon):
    assert [daemon.api(path).status for path in ("/api/nope", "/nope", "/metrics")] == [404] * 3
    reply = daemon.api("/api/whitelist", method="PUT")
    assert (reply.status, reply.headers["Allow"]) == (405, "GET, POST, DELETE")
    assert daemon.api("/api/temp-bans?limit=x").status == 400
    body = '{"ip_address":"203.0.113.1"}'.ljust(1 << 20)
    assert daemon.api("/api/ban", body + " ").status == 413
    assert daemon.api("/api/ban", body).status == 200
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(daemon.control_socket))
        control.sendall(b"POST /api/ban HTTP/1.1\r\nContent-Length: 99999999999999\r\n\r\n")
        assert b" 413 " in control.recv(100)
    assert daemon.api("/api/status").status == 200


def test_unban_clears_the_count_and_names_a_wider_range(daemon):
    daemon.syslog([dovecot_failure("203.0.113.1")] * 4)
    wait_for(lambda: daemon.api("/api/why?ip=203.0.113.1").json["counts"]["failures"]["count"] == 4)
    daemon.ban("203.0.113.0/24")
    reply = daemon.api("/api/unban", {"ip_address": "203.0.113.1"}).json
    assert reply["covered_by"] == "203.0.113.0/24" and "203.0.113.0/24" in reply["message"]
    assert daemon.api("/api/why?ip=203.0.113.1").json["counts"]["failures"]["count"] == 0


def test_unbanning_a_range_lifts_all_its_automatic_bans_for_good(make_daemon):
    daemon = make_daemon({"ban": {"max_attempts": 1}})
    daemon.syslog(dovecot_failure(f"198.18.{n // 250}.{n % 250}") for n in range(1300))
    daemon.wait_for_ban("198.18.5.49")
    assert "1300 bans" in daemon.api("/api/unban", {"ip_address": "198.18.0.0/16"}).json["message"]
    assert daemon.metric("fail2ban_automatic_bans_lifted_total") == 1300
    daemon.restart()
    assert daemon.api("/api/temp-bans").json["count"] == 0


def test_lists_page_search_and_sort(daemon):
    addresses = [f"198.18.{n // 250}.{n % 250}" for n in range(5000)]
    assert daemon.api("/api/ban", {"ip_addresses": addresses}).json["count"] == 5000
    daemon.ban("2001:db8::/32")

    def listed(query):
        reply = daemon.api(f"/api/temp-bans?{query}").json
        assert reply["count"] == len(reply["temp_bans"])
        return [ban["ip_address"] for ban in reply["temp_bans"]], reply["total"]

    assert listed("") == ([*addresses, "2001:db8::/32"], 5001)
    assert listed("limit=100&offset=2000") == (addresses[2000:2100], 5001)
    assert listed("limit=0") == listed("offset=9999") == ([], 5001)
    assert listed("search=198.18.3.0/24&limit=1") == (["198.18.3.0"], 250)
    assert listed("search=2001:db8::7") == listed("search=db8") == (["2001:db8::/32"], 1)
    assert listed("sort=newest&limit=1") == (["2001:db8::/32"], 5001)


def test_many_clients_at_once_are_all_served(daemon):
    with ThreadPoolExecutor(40) as pool:
        list(pool.map(daemon.ban, [f"203.0.113.{n}" for n in range(200)]))
    assert daemon.api("/api/temp-bans").json["count"] == 200


def test_the_guard_looks_at_the_peer_and_never_at_verdicts(make_daemon, scratch):
    (scratch / "password").write_text("from a file\n")
    auth = {"enabled": True, "username": "ann", "password_file": str(scratch / "password")}
    daemon = make_daemon(
        {
            "api": {
                "allowed_ips": ["127.0.0.0/30"],
                "basic_auth": auth | {"users": {"bo": "s3cret"}},
                "rate_limiting": {"enabled": True, "requests_per_minute": 3},
            }
        }
    )
    ann, forged = basic("ann", "from a file"), {"X-Forwarded-For": "127.0.0.1"}
    for path in ("/api/temp-bans", "/config/source", "/database/status", "/ui"):
        assert daemon.api(path, headers=ann | forged, source="127.0.0.9").status == 403
    guesses = [daemon.api("/api/status", headers=basic("bo", "guess")) for _ in range(4)]
    assert [reply.status for reply in guesses] == [401, 401, 401, 429]
    assert guesses[0].headers["WWW-Authenticate"].startswith("Basic ")
    assert 0 < int(guesses[3].headers["Retry-After"]) <= 60
    assert [daemon.auth("203.0.113.1") for _ in range(10)] == [200] * 10

    security = daemon.api("/api/security-status", headers=ann, source="127.0.0.2").json["security"]
    assert (security["active_clients"], security["rate_limit"]) == (2, 3)
    body = {"ip_address": "203.0.113.1", "reason": "a\nb"}
    headers = basic("bo", "s3cret") | {"X-Fail2ban-User": "ann"}
    assert daemon.api("/api/ban", body, headers=headers, source="127.0.0.2").status == 200
    audit = json.loads((daemon.state_dir / "audit.log").read_text())
    facts = [audit[key] for key in ("user", "peer", "action", "target", "reason")]
    assert facts == ["bo", "127.0.0.2", "ban", "203.0.113.1", "a?b"]
    assert daemon.stop() == 0 and "s3cret" not in daemon.log and "guess" not in daemon.log


def test_a_web_page_cannot_drive_the_api(daemon):
    body = {"ip_address": "203.0.113.1"}
    for headers in ({"Origin": "https://example.net"}, {"Origin": "null"}, {"Host": "example.net"}):
        assert daemon.api("/api/ban", body, headers=headers).status == 403
    assert daemon.auth("203.0.113.1") == 200
    own = {"Origin": f"http://127.0.0.1:{daemon.port('nginx')}"}
    assert daemon.api("/api/ban", body, headers=own).status == 200


def test_nothing_slips_past_the_guard_behind_another_request(make_daemon):
    daemon = make_daemon({"api": {"basic_auth": {"enabled": True, "users": {"a": "b"}}}})
    hidden = b'POST /api/ban HTTP/1.1\r\nContent-Length: 28\r\n\r\n{"ip_address":"203.0.113.1"}'
    length = b"Content-Length: %d\r\n" % len(hidden)
    login = b"Authorization: Basic YTpi\r\n"
    for port, head in [
        ("nginx", b"GET /auth HTTP/1.1\r\n"),
        ("nginx", b"GET /auth/../api/ban HTTP/1.1\r\n" + length),
        ("nginx", b"GET /api/status HTTP/1.1\r\n" + login),
        ("nginx", b"GET /api/status HTTP/1.1\r\n" + login + length),
        ("nginx", b"GET /api/status HTTP/1.1\r\n" + login + length + b"Content-Length: 0\r\n"),
        ("prometheus", b"GET /metrics HTTP/1.1\r\n"),
        ("prometheus", b"GET /metrics HTTP/1.1\r\n" + length),
    ]:
        assert exchange(daemon.port(port), head + b"\r\n" + hidden).startswith(b"HTTP/1.1 ")
    assert daemon.auth("203.0.113.1") == 200


def test_with_the_api_off_the_control_socket_still_works(make_daemon):
    daemon = make_daemon({"api": {"enabled": False}})
    assert daemon.api("/api/temp-bans").status == 404
    assert daemon.cli("ban", "203.0.113.1").returncode == 0 and daemon.auth("203.0.113.1") == 403


def test_metrics_pass_promtool_and_are_the_documented_ones(make_daemon):
    pattern = {"name": "mine", "regex": "oops <IP>", "severity": 2}
    daemon = make_daemon({"syslog": {"patterns": [pattern]}, "prometheus": {"path": "/m"}})
    daemon.syslog(["<22>app: oops 203.0.113.1"] * 5 + [dovecot_failure("203.0.113.2", "carol")])
    daemon.wait_for_ban("203.0.113.1")
    text = daemon.metrics_text()
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    assert "203.0.113" not in text and "carol" not in text
    assert daemon.metric("fail2ban_pattern_matches_total", pattern="mine", severity="2") == 5
    assert daemon.metric("fail2ban_lines_received_total", source="tcp") == 6
    assert daemon.metric("fail2ban_requests_total", service="nginx", result="denied") == 1
    for name in ("bans_total", "current_bans", "ban_duration_seconds_count"):
        assert daemon.metric(f"fail2ban_{name}", pattern="mine") == 1
    exported = set(re.findall(r"^# TYPE fail2ban_(\w+)", text, re.M))
    documented = set(re.findall(r"^\| `(\w+)", (ROOT / "docs/metrics.md").read_text(), re.M))
    assert exported == {name for name in documented if not name.startswith("firewall_")}
    assert request(daemon.port("prometheus"), "/api/status").status == 404


def test_the_api_and_the_commands_outlive_an_emptied_state_directory(daemon):
    daemon.control_socket.unlink()
    daemon.ban("203.0.113.1")
    shutil.rmtree(daemon.state_dir)
    wait_for(lambda: "203.0.113.1" in daemon.cli("list").stdout, "the control socket")
