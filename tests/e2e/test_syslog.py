"""The syslog listeners: who may send, and what is dropped."""

import socket

from harness import connect, dovecot_failure, wait_for


def send_datagrams(daemon, lines, source="127.0.0.1"):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((source, 0))
        for line in lines:
            udp.sendto(line.encode(), ("127.0.0.1", daemon.port("syslog")))


def test_only_allowed_senders_are_heard(make_daemon):
    daemon = make_daemon({"syslog": {"allowed_senders": ["127.0.0.2"]}})
    send_datagrams(daemon, [dovecot_failure("203.0.113.1")] * 5)
    with connect(daemon.port("syslog")) as refused:
        assert refused.recv(1) == b""
    send_datagrams(daemon, [dovecot_failure("203.0.113.2")] * 5, "127.0.0.2")
    daemon.wait_for_ban("203.0.113.2")
    assert daemon.auth("203.0.113.1") == 200
    assert daemon.metric("fail2ban_lines_dropped_total", reason="sender") == 6
    with connect(daemon.port("syslog"), "127.0.0.2") as once_allowed:
        daemon.reload({"syslog": {"allowed_senders": ["127.0.0.3"]}})
        assert once_allowed.recv(1) == b""


def test_the_stream_goes_on_after_oversize_and_invalid_text(daemon):
    failure, huge = dovecot_failure("203.0.113.1").encode(), b"<22>x: " + b"y" * 70_000
    with connect(daemon.port("syslog")) as stream:
        stream.sendall(huge + b"\n" + b"%d %s" % (len(huge), huge))
        stream.sendall((failure.replace(b"alice", b"\xff\xfe") + b"\n") * 4 + failure)
    daemon.wait_for_ban("203.0.113.1")
    assert daemon.metric("fail2ban_lines_dropped_total", reason="oversize") == 2


def test_a_unix_socket_is_read_and_replaced_after_a_crash(make_daemon, scratch):
    path = scratch / "log.sock"
    daemon = make_daemon({"syslog": {"socket": str(path)}})
    daemon.kill()
    daemon.start()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        for _ in range(5):
            sender.sendto(dovecot_failure("203.0.113.1").encode(), str(path))
    daemon.wait_for_ban("203.0.113.1")
    assert daemon.stop() == 0 and not path.exists()


def test_bans_expiries_and_cleanup_are_logged(make_daemon):
    short = {"initial_ban_time": "1s", "cleanup_interval": "1s", "max_memory_ttl": "1s"}
    daemon = make_daemon({"ban": short})
    send_datagrams(daemon, [dovecot_failure("2001:db8::1:2")] * 5)
    wait_for(lambda: "event=cleanup histories=1" in daemon.log)
    assert daemon.log.count("event=failure ip=2001:db8::1:2 pattern=dovecot_auth_failure") == 5
    assert "event=ban network=2001:db8::/64 duration=1s" in daemon.log
    assert "event=ban_expired network=2001:db8::/64" in daemon.log
    assert daemon.metric("fail2ban_trie_nodes") == 0
