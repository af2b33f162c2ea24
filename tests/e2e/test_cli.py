"""The subcommands that talk to the running daemon, and `why` from end to end."""

import json
import subprocess

from harness import binary, dovecot_failure, run_cli, wait_for


def test_ban_list_unban_and_allow(daemon):
    assert (
        daemon.cli("ban", "203.0.113.1", "2001:db8::/48", "-d", "2h", "-r", "spam").returncode == 0
    )
    header, *rows = daemon.cli("list").stdout.splitlines()
    assert [row.split()[0] for row in rows] == ["203.0.113.1", "2001:db8::/48"]
    assert {row.index("manual") for row in rows} == {header.index("PATTERN")}
    assert json.loads(daemon.cli("list", "--json", "--limit", "1").stdout)["total"] == 2
    assert "spam" in daemon.cli("why", "2001:db8::9").stdout

    assert json.loads(daemon.cli("allow", "203.0.113.1", "--json").stdout)["success"]
    assert (
        daemon.auth("203.0.113.1") == 200
        and "203.0.113.1" in daemon.cli("list", "whitelist").stdout
    )
    overruled = daemon.cli("ban", "203.0.113.1", "--permanent").stdout
    assert "is let in while covered by 203.0.113.1 (whitelist)" in overruled
    daemon.cli("allow", "--remove", "203.0.113.1")
    assert daemon.auth("203.0.113.1") == 403
    daemon.cli("unban", "203.0.113.1")
    assert daemon.auth("203.0.113.1") == 200
    assert "1 temporary" in daemon.cli("unban", "--all").stdout
    assert daemon.cli("list").stdout == "No temporary bans.\n"


def test_many_addresses_and_a_closed_pipe(daemon, scratch):
    addresses = "".join(f"198.18.{n // 250}.{n % 250} # note\r\n" for n in range(10_001))
    (scratch / "list").write_text(addresses + "oops\n", "utf-16")
    refused = daemon.cli("ban", "--file", scratch / "list")
    assert refused.returncode == 1 and "list:10002" in refused.stderr and "oops" in refused.stderr
    assert daemon.auth("198.18.0.1") == 200
    assert len(daemon.cli("ban", "-", stdin=addresses).stdout.splitlines()) == 10_001
    for arguments in ("list", "list --json"):
        script = f"set -o pipefail; {binary()} {arguments} --config {daemon.config_path} | head -1"
        piped = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
        assert (piped.returncode, piped.stderr, piped.stdout.count("\n")) == (0, "", 1)


def test_exit_statuses_and_a_daemon_that_is_down(daemon):
    assert json.loads(daemon.cli("status", "--json").stdout)["pid"] == daemon.process.pid
    assert [daemon.cli(*words).returncode for words in (["ban"], ["why"], ["nope"])] == [2] * 3
    assert "Examples:" in run_cli("--help").stdout
    assert daemon.stop() == 0
    for words in (["status"], ["list"], ["reload"], ["unban", "203.0.113.1"]):
        result = daemon.cli(*words)
        assert result.returncode == 1 and "not running" in result.stderr


def test_an_empty_list_and_a_zero_duration_say_that_they_ban_nobody(daemon):
    empty = daemon.cli("ban", "-", stdin="# nothing today\n")
    assert empty.returncode == 0 and "nothing changed" in empty.stdout
    zero = daemon.cli("ban", "203.0.113.1", "--duration", "0")
    assert zero.returncode == 2 and "--permanent" in zero.stderr


def test_reload_names_the_edit_that_hides_the_daemon(daemon, scratch):
    daemon.configure({"state_dir": str(scratch / "elsewhere")})
    moved = daemon.cli("reload")
    assert moved.returncode == 1 and "If you changed state_dir" in moved.stderr
    daemon.config_path.write_text(f'{{"state_dir": "{daemon.state_dir}", "ban": [')
    broken = daemon.cli("reload")
    assert broken.returncode == 1 and "not valid YAML" in broken.stderr
    assert "not running" not in broken.stderr


def test_a_state_directory_too_long_for_a_socket_address(make_daemon, scratch):
    daemon = make_daemon({"state_dir": str(scratch / ("d" * 120))})
    daemon.ban("203.0.113.1")
    assert "203.0.113.1" in daemon.cli("list").stdout


def why(daemon, ip):
    return json.loads(daemon.cli("why", ip, "--json").stdout)


def test_why_survives_a_restart_and_the_expiry_and_holds_no_password(make_daemon):
    daemon = make_daemon({"ban": {"initial_ban_time": "2s"}, "log": {"level": "debug"}})
    line = (
        "<22>dovecot: auth: passwd-file(user{0},203.0.113.1,<AAAAAAAAAAAAAAA{0}>): "
        "Password mismatch (given password: hunter2)"
    )
    daemon.syslog(line.format(n) for n in range(4))
    wait_for(lambda: why(daemon, "203.0.113.1")["counts"]["failures"]["count"] == 4)
    assert "4 of 5 failures" in daemon.cli("why", "203.0.113.1").stdout
    daemon.syslog(line.format(4))
    wait_for(lambda: why(daemon, "203.0.113.1")["ban"])
    daemon.restart()
    wait_for(lambda: daemon.auth("203.0.113.1") == 200)
    answer = why(daemon, "203.0.113.1")
    ban = answer["ban"]
    assert (answer["verdict"], ban["active"], ban["step"]) == ("allowed", False, 1)
    assert (ban["pattern"], ban["count"], ban["threshold"]) == ("dovecot_auth_failure", 5, 5)
    assert ban["accounts"] == [f"user{n}" for n in range(5)] and len(ban["lines"]) == 5
    assert answer["escalation"] == {"step": 1, "next_ban": "4s"}
    assert daemon.stop() == 0
    stored = b"".join(path.read_bytes() for path in daemon.state_dir.iterdir())
    assert b"user4" in stored and b"hunter2" not in stored
    assert "hunter2" not in daemon.log + json.dumps(answer)


def test_why_and_the_log_explain_addresses_that_are_not_banned(make_daemon):
    daemon = make_daemon({"trusted_proxies": ["10.0.0.1"], "allowlist": {"ip": "203.0.113.0/28"}})
    for ip in ("10.0.0.1", "203.0.113.1", "203.0.113.99"):
        daemon.syslog([dovecot_failure(ip)] * 10)
    wait_for(lambda: "event=exempt_address_failing ip=10.0.0.1" in daemon.log)
    wait_for(lambda: "event=ban_not_enforced ip=203.0.113.99" in daemon.log)
    assert why(daemon, "10.0.0.1")["standing"] == "exempt"
    assert why(daemon, "203.0.113.1")["covered_by"] == "203.0.113.0/28"


def test_a_dry_run_is_logged_explained_and_never_enforced(make_daemon):
    daemon = make_daemon({"ban": {"dry_run": True}, "log": {"format": "json"}})
    daemon.syslog([dovecot_failure("203.0.113.1")] * 5)
    wait_for(lambda: "dry_run_ban" in daemon.log)
    assert daemon.auth("203.0.113.1") == 200
    assert "dry_run" in why(daemon, "203.0.113.1")["message"]
    assert (
        why(daemon, "203.0.113.1")["ban"]["count"] == 5 and "dry run" in daemon.cli("list").stdout
    )
    daemon.configure({"ban": {"dry_run": False}})
    daemon.restart()
    assert daemon.auth("203.0.113.1") == 200 and daemon.stop() == 0
    assert all("event" in json.loads(line) for line in daemon.log.splitlines())
