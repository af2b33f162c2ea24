"""Postfix, Dovecot and nginx mail ask for the verdict themselves, as contrib/ sets them up."""

import pytest
from harness import PASSWORD, imap_login, smtp_login, wait_for
from harness.clients import converse
from harness.contrib import Contrib

BANNED, HONEST = "127.0.0.66", "127.0.0.7"


@pytest.fixture
def with_policy(make_mail_servers, scratch):
    def start(daemon, **files):
        contrib = Contrib(scratch / "contrib", daemon)
        return make_mail_servers(daemon, **{key: contrib.text(name) for key, name in files.items()})

    return start


def test_postfix_refuses_before_auth(daemon, with_policy):
    _, _, postfix = with_policy(daemon, postfix="postfix/policy.main.cf")
    daemon.ban(BANNED)

    assert converse(postfix.port, BANNED)[0][0] in "45"
    assert smtp_login(postfix.port, "alice", PASSWORD, BANNED)[:3] not in ("235", "535")
    assert smtp_login(postfix.port, "alice", PASSWORD, HONEST).startswith("235")

    relaying = [b"HELO client.example.org", b"MAIL FROM:<>", b"RCPT TO:<someone@example.net>"]
    assert "Relay access denied" in converse(postfix.port, HONEST, *relaying)[-1]

    assert daemon.stop() == 0
    assert smtp_login(postfix.port, "alice", PASSWORD, HONEST).startswith("235")


def test_dovecot_refuses_even_the_right_password(daemon, with_policy):
    _, dovecot, postfix = with_policy(daemon, dovecot="dovecot/policy.conf")
    daemon.ban(BANNED)

    assert imap_login(dovecot.port, "alice", PASSWORD, BANNED).startswith("NO")
    assert smtp_login(postfix.port, "alice", PASSWORD, BANNED).startswith("535")
    assert imap_login(dovecot.port, "alice", PASSWORD, HONEST).startswith("OK")

    assert daemon.stop() == 0
    assert imap_login(dovecot.port, "alice", PASSWORD, HONEST).startswith("OK")


def test_dovecot_reports_count_each_wrong_password_once(make_daemon, with_policy):
    daemon = make_daemon({"dovecot": {"count_failures": True}, "ban": {"max_attempts": 3}})
    rsyslog, dovecot, _ = with_policy(daemon, dovecot="dovecot/policy.conf")

    # Each of these is both reported and logged, but there are only two different guesses.
    for password in ["old", "old", "old", "older"]:
        assert imap_login(dovecot.port, "alice", password, BANNED).startswith("NO")
    wait_for(lambda: rsyslog.log.count("auth failed") == 4, "Dovecot's log")
    assert imap_login(dovecot.port, "bob", PASSWORD, BANNED).startswith("OK")

    assert imap_login(dovecot.port, "alice", "oldest", BANNED).startswith("NO")
    daemon.wait_for_ban(BANNED)


def test_nginx_mail_refuses_the_login_and_no_password_is_logged(
    make_daemon, make_mail_servers, make_proxy
):
    daemon = make_daemon({"log": {"level": "debug"}})
    _, dovecot, _ = make_mail_servers(daemon)
    port = make_proxy("nginx-mail", daemon, imap=dovecot.proxy_port).imap_port
    daemon.ban(BANNED)

    assert imap_login(port, "alice", PASSWORD, BANNED).startswith("NO")
    assert imap_login(port, "alice", PASSWORD, HONEST).startswith("OK")
    assert imap_login(port, "alice", "wrong", HONEST).startswith("NO")
    assert PASSWORD not in daemon.log
