"""Real logins fail, real rsyslog carries the log, and a real proxy refuses the attacker."""

import pytest
from harness import PASSWORD, Rsyslog, imap_login, smtp_login, wait_for

ATTACKER, NEIGHBOUR = "127.0.0.66", "127.0.0.7"


def ban_seconds_so_far(daemon):
    return daemon.metric("fail2ban_ban_duration_seconds_sum")


def guess_five_times(login, port, refusal):
    for guess in range(5):
        assert login(port, "alice", f"guess{guess}", ATTACKER).startswith(refusal)


def test_five_wrong_imap_logins_ban_and_the_next_ban_is_twice_as_long(
    make_daemon, make_mail_servers, make_proxy
):
    daemon = make_daemon({"ban": {"initial_ban_time": "4s"}})
    _, dovecot, _ = make_mail_servers(daemon)
    port = make_proxy("haproxy", daemon, imap=dovecot.proxy_port).imap_port

    guess_five_times(imap_login, port, "NO")
    daemon.wait_for_ban(ATTACKER)
    assert imap_login(port, "alice", PASSWORD, ATTACKER) == ""
    assert imap_login(port, "alice", PASSWORD, NEIGHBOUR).startswith("OK")
    assert ban_seconds_so_far(daemon) == 4

    wait_for(lambda: daemon.auth(ATTACKER) == 200, "the first ban to end")
    guess_five_times(imap_login, port, "NO")
    daemon.wait_for_ban(ATTACKER)
    assert imap_login(port, "alice", PASSWORD, ATTACKER) == ""
    assert ban_seconds_so_far(daemon) == 4 + 8


def test_five_wrong_smtp_logins_ban_on_every_port(daemon, make_mail_servers, make_proxy):
    _, dovecot, postfix = make_mail_servers(daemon)
    proxy = make_proxy("haproxy", daemon, imap=dovecot.proxy_port, smtp=postfix.proxy_port)

    guess_five_times(smtp_login, proxy.smtp_port, "535")
    daemon.wait_for_ban(ATTACKER)
    assert smtp_login(proxy.smtp_port, "alice", PASSWORD, ATTACKER) == ""
    assert imap_login(proxy.imap_port, "alice", PASSWORD, ATTACKER) == ""
    assert proxy.get("/", ATTACKER).status == 403
    assert smtp_login(proxy.smtp_port, "alice", PASSWORD, NEIGHBOUR).startswith("235")


@pytest.mark.parametrize("name", ["envoy", "nginx", "nginx-mail"])
def test_dovecot_learns_the_client_address_from_the_other_proxies(
    name, make_daemon, make_mail_servers, make_proxy
):
    daemon = make_daemon({"ban": {"max_attempts": 1}})
    _, dovecot, _ = make_mail_servers(daemon)
    port = make_proxy(name, daemon, imap=dovecot.proxy_port).imap_port

    assert imap_login(port, "alice", "guess", ATTACKER).startswith("NO")
    daemon.wait_for_ban(ATTACKER)
    assert not imap_login(port, "alice", PASSWORD, ATTACKER).startswith("OK")
    assert imap_login(port, "alice", PASSWORD, NEIGHBOUR).startswith("OK")


def test_rsyslog_forwards_the_sogo_file(daemon, scratch):
    rsyslog = Rsyslog(scratch / "rsyslog", daemon)

    def fail_once_more():
        with rsyslog.sogo_log.open("a") as log:
            log.write(
                "Dec 20 00:17:41 sogod [812]: SOGoRootPage Login from '192.0.2.66' for user 'alice'"
                " might not have worked - password policy: 65535  grace: -1  expire: -1  bound: 0\n"
            )
        return daemon.auth("192.0.2.66") == 403

    # Nothing shows when rsyslog has opened the file, and it skips what was there before.
    wait_for(fail_once_more, "a ban from SOGo's file")
