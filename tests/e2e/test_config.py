"""How the binary finds, checks and applies its configuration."""

import subprocess

from harness import ROOT, binary, dovecot_failure, run_cli, wait_for


def test_check_reports_every_problem_and_no_secret(scratch):
    path = scratch / "config.yaml"
    path.write_text("ban: {max_attemps: 3}\napi: {basic_auth: {pasword: hunter2}}\n")
    result = run_cli("check", "--config", path, env={"FAIL2BAN_SPOA_PORT": "http"})
    output = result.stdout + result.stderr
    assert result.returncode == 1
    assert "hunter2" not in output
    for expected in ("ban.max_attempts?", "api.basic_auth.password?", "FAIL2BAN_SPOA_PORT"):
        assert expected in output


def test_the_working_directory_is_searched_and_a_missing_file_is_an_error(scratch):
    def check():
        command = [binary(), "check"]
        return subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)

    (scratch / "config.yaml").symlink_to("real.yaml")
    assert "config.yaml: cannot be read" in check().stderr
    (scratch / "real.yaml").write_text("spoa: {port: none}")
    assert "spoa.port" in check().stderr
    (scratch / "real.yaml").write_text((ROOT / "config/local.yaml").read_text())
    assert check().returncode == 0


def test_variables_outrank_the_file(make_daemon):
    variables = {"FAIL2BAN_BAN_MAX_ATTEMPTS": "1", "FAIL2BAN_DENYLIST_IP": "10.0.0.0/8,192.0.2.9"}
    daemon = make_daemon({"ban": {"max_attempts": 50}}, env=variables)
    daemon.syslog(dovecot_failure("203.0.113.1"))
    daemon.wait_for_ban("203.0.113.1")
    assert [daemon.auth(ip) for ip in ("10.1.2.3", "192.0.2.9", "192.0.2.10")] == [403, 403, 200]


def test_a_changed_list_applies_and_a_bad_one_keeps_the_last(make_daemon, scratch):
    path = scratch / "deny.txt"
    path.write_text("192.0.2.1\n")
    daemon = make_daemon({"denylist": {"files": [str(path)]}})
    path.write_text("# feed\r\n198.51.100.7/24 ; spam\r\n", encoding="utf-16")
    daemon.wait_for_ban("198.51.100.200")
    assert daemon.auth("192.0.2.1") == 200

    path.write_text("192.0.2.1\nnonsense\n")
    wait_for(lambda: "deny.txt:2" in daemon.log, "the bad line to be logged")
    result = daemon.cli("reload")
    assert result.returncode == 1
    assert "deny.txt:2" in result.stderr
    assert [daemon.auth(ip) for ip in ("192.0.2.1", "198.51.100.200")] == [200, 403]
