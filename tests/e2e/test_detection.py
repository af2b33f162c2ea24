"""Detection in the running daemon: captured logs in each wire format, real Dovecot and Postfix."""

import base64
import collections
import itertools
import json
import os
import re
import socket

import pytest
from harness import PASSWORD, ROOT, connect, dovecot_failure, imap_login, smtp_login, wait_for
from harness.clients import converse
from harness.mail import USERS

CLIENT = "127.0.0.66"
VERBOSE = "auth_verbose = yes\nauth_verbose_passwords = plain\n"
NEVER_BAN = {"ban": {"max_attempts": 1000}}
CASES = [
    case
    for case in map(json.loads, (ROOT / "tests/fixtures/logs/cases.jsonl").read_text().splitlines())
    if case["count"]
]

_markers = (f"127.0.1.{number}" for number in itertools.count(1))


def counted(daemon):
    """The failures that the daemon has logged, by address."""
    counts = collections.Counter()
    for ip, count in re.findall(r"=failure ip=(\S+) .*? count=(\d+)", daemon.log):
        counts[ip] += int(count)
    return counts


def settle(daemon, *logins):
    """Waits until the daemon has read what the servers logged so far, by a failure after it."""
    for login, port in logins:
        marker = next(_markers)
        login(port, "marker", "wrong", marker)
        wait_for(lambda marker=marker: counted(daemon)[marker], "the marker's failure")


def as_message(line, template):
    date, host, tag, text = line.split(" ", 3)
    if template == "traditional":
        return f"<22>Dec 20 {date[11:19]} {host} {tag} {text}".encode()
    if template == "forward":
        return f"<22>{line}".encode()
    name, _, pid = tag.rstrip("]:").partition("[")
    return f"<22>1 {date} {host} {name.split('/')[0]} {pid or '-'} - -  {text}\n".encode()


@pytest.mark.parametrize("framing", ["udp", "newline", "octet-counted"])
@pytest.mark.parametrize("template", ["traditional", "forward", "protocol23"])
def test_captured_scenarios_count_the_same_in_each_wire_format(make_daemon, template, framing):
    daemon = make_daemon(NEVER_BAN)
    port = daemon.port("syslog")
    messages = [as_message(line, template) for case in CASES for line in case["lines"]]
    messages.append(dovecot_failure(CLIENT).encode())
    if framing == "udp":
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for sent, message in enumerate(messages, 1):
                sender.sendto(message, ("127.0.0.1", port))
                if sent % 50 == 0:
                    wait_for(
                        lambda sent=sent: daemon.metric("fail2ban_lines_received_total") == sent,
                        "room in the receive buffer",
                    )
    elif framing == "newline":
        daemon.syslog(message.removesuffix(b"\n") for message in messages)
    else:
        with connect(port) as connection:
            connection.sendall(b"".join(b"%d %s" % (len(message), message) for message in messages))
    wait_for(lambda: counted(daemon)[CLIENT], "the last line")

    counts = counted(daemon)
    for case in CASES:
        least, most = case["count"]
        assert least <= counts[case["client"]] <= most, case["name"]
    assert set(counts) <= {case["client"] for case in CASES} | {CLIENT}
    assert daemon.metric("fail2ban_lines_unparsed_total") == 0


def test_a_line_that_waits_for_others_counts_when_none_come(daemon):
    line = "<22>sogod[7]: SOGoRootPage Login from '{}' for user 'bob' might not have worked"
    daemon.syslog([line.format("203.0.113.5")] + [line.format("203.0.113.6")] * 5)
    wait_for(lambda: counted(daemon)["203.0.113.6"] == 5, "the lines that waited")


@pytest.mark.parametrize("dovecot_settings", ["", VERBOSE], ids=["quiet", "verbose"])
def test_a_stale_password_does_not_ban_but_a_spray_does(
    daemon, make_mail_servers, dovecot_settings
):
    _, dovecot, postfix = make_mail_servers(daemon, dovecot=dovecot_settings)
    assert imap_login(dovecot.port, "alice", PASSWORD, CLIENT).startswith("OK")
    wait_for(lambda: daemon.api(f"/api/why?ip={CLIENT}").json["last_login_at"], "the good login")
    for _ in range(3):
        assert imap_login(dovecot.port, "alice", "old-secret", CLIENT).startswith("NO")
        assert smtp_login(postfix.port, "alice", "old-secret", CLIENT).startswith("535")
    settle(daemon, (imap_login, dovecot.port), (smtp_login, postfix.port))
    assert daemon.metric("fail2ban_stale_password_failures_total") == 6
    assert daemon.auth(CLIENT) == 200

    logins = itertools.cycle([(imap_login, dovecot.port), (smtp_login, postfix.port)])
    for user, (login, port) in zip(USERS[1:], logins, strict=False):
        assert daemon.auth(CLIENT) == 200
        login(port, user, "old-secret", CLIENT)
    daemon.wait_for_ban(CLIENT)
    why = daemon.api(f"/api/why?ip={CLIENT}").text
    assert all(user in why for user in USERS)
    assert "old-secret" not in why + daemon.log


def test_an_auth_outage_bans_nobody(daemon, make_mail_servers):
    _, dovecot, postfix = make_mail_servers(daemon)
    dovecot.passwd_file.chmod(0)
    os.utime(dovecot.passwd_file, (0, 0))  # Dovecot reads it again only when its time changes.
    wait_for(lambda: "UNAVAILABLE" in imap_login(dovecot.port, "bob", PASSWORD), "the outage")
    for user in USERS[:4]:
        assert imap_login(dovecot.port, user, PASSWORD, CLIENT).startswith("NO")
        assert not smtp_login(postfix.port, user, PASSWORD, CLIENT).startswith("235")
    for _ in range(3):  # Dovecot logs the error once a second; one more shows that it lasts.
        imap_login(dovecot.port, "bob", PASSWORD)
    dovecot.passwd_file.chmod(0o644)
    wait_for(lambda: imap_login(dovecot.port, "bob", PASSWORD).startswith("OK"), "recovery")
    settle(daemon, (imap_login, dovecot.port), (smtp_login, postfix.port))
    assert counted(daemon)[CLIENT] == 0
    assert daemon.metric("fail2ban_backend_outages_total", service="dovecot") >= 8


def test_verbose_guesses_count_while_the_connection_is_open(daemon, make_mail_servers):
    _, dovecot, _ = make_mail_servers(daemon, dovecot=VERBOSE)
    with connect(dovecot.port, CLIENT) as connection:
        connection.recv(1000)
        for guesses in (1, 2):
            connection.sendall(b"a LOGIN alice wrong\r\n")
            assert b"a NO" in connection.recv(1000)
            wait_for(lambda guesses=guesses: counted(daemon)[CLIENT] == guesses, "the guess")
    settle(daemon, (imap_login, dovecot.port))
    assert counted(daemon)[CLIENT] == 2


def test_a_second_password_database_does_not_turn_logins_into_failures(
    make_daemon, make_mail_servers, scratch
):
    daemon = make_daemon({"ban": {"stale_password": {"enabled": False}}})
    (scratch / "more").write_text(f"zoe:{{PLAIN}}{PASSWORD}\n")
    second = f"passdb {{\n driver = passwd-file\n args = {scratch}/more\n}}\n"
    _, dovecot, postfix = make_mail_servers(daemon, dovecot=VERBOSE + second)
    for _ in range(4):
        assert imap_login(dovecot.port, "zoe", PASSWORD, CLIENT).startswith("OK")
        assert smtp_login(postfix.port, "zoe", PASSWORD, CLIENT).startswith("235")
    imap_login(dovecot.port, "zoe", "wrong", "127.0.0.67")
    smtp_login(postfix.port, "zoe", "wrong", "127.0.0.68")
    settle(daemon, (imap_login, dovecot.port), (smtp_login, postfix.port))
    counts = counted(daemon)
    assert counts[CLIENT] <= 1, "only the login that teaches the order of the databases may count"
    assert (counts["127.0.0.67"], counts["127.0.0.68"]) == (1, 1)


@pytest.mark.parametrize("dovecot_settings", ["", VERBOSE], ids=["quiet", "verbose"])
def test_policy_reports_count_each_wrong_password_once(
    make_daemon, make_mail_servers, dovecot_settings
):
    daemon = make_daemon({"dovecot": {"count_failures": True}})
    policy = (
        f"auth_policy_server_url = http://127.0.0.1:{daemon.port('nginx')}/dovecot/policy\n"
        "auth_policy_hash_nonce = test\n"
    )
    _, dovecot, postfix = make_mail_servers(daemon, dovecot=dovecot_settings + policy)
    for password in ("first", "second", "first"):
        imap_login(dovecot.port, "alice", password, CLIENT)
        smtp_login(postfix.port, "alice", password, CLIENT)
    smtp_login(postfix.port, "alice", "third", CLIENT)
    settle(daemon, (imap_login, dovecot.port), (smtp_login, postfix.port))
    assert counted(daemon)[CLIENT] == 3


def test_names_that_imitate_the_log_blame_only_the_client(make_daemon, make_mail_servers):
    daemon = make_daemon(NEVER_BAN)
    _, dovecot, postfix = make_mail_servers(daemon, dovecot=VERBOSE + "auth_username_chars =\n")
    decoy = "127.0.0.99"
    texts = [
        f"x,{decoy},<a>): unknown user",
        f"x>, rip={decoy}, lip=::1",
        f"x\nauth: a(b,{decoy}): ",
    ]
    for text in texts:
        credentials = base64.b64encode(f"\0{text}\0{text}".encode())
        converse(dovecot.port, CLIENT, b"a AUTHENTICATE PLAIN " + credentials)
        smtp_login(postfix.port, text, text, CLIENT)
    settle(daemon, (imap_login, dovecot.port), (smtp_login, postfix.port))
    assert (counted(daemon)[CLIENT], counted(daemon)[decoy]) == (2 * len(texts), 0)
