"""Starting, reloading and stopping."""

import itertools
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from harness import Client, connect, dovecot_failure, free_port, port_is_open, run_cli, wait_for


def test_sighup_keeps_bans_counts_and_connections(daemon):
    daemon.ban("203.0.113.1")
    daemon.syslog([dovecot_failure("203.0.113.2")] * 2)
    wait_for(lambda: daemon.metric("fail2ban_pattern_matches_total") == 2)
    old_port, new_port = daemon.port("envoy"), free_port()
    with Client(daemon.port("nginx")) as client:
        assert client.request("/health").status == 200
        daemon.configure({"ban": {"max_attempts": 3}, "envoy": {"port": new_port}})
        daemon.sighup()
        wait_for(lambda: "event=reloaded" in daemon.log)
        assert client.request("/auth", headers={"X-Real-IP": "203.0.113.1"}).status == 403
    assert port_is_open(new_port) and not port_is_open(old_port)
    daemon.syslog(dovecot_failure("203.0.113.2"))
    daemon.wait_for_ban("203.0.113.2")


def test_listeners_can_swap_ports_and_change_address_on_the_same_port(daemon):
    nginx, spoa = daemon.port("nginx"), daemon.port("spoa")
    daemon.reload({"nginx": {"port": spoa}, "spoa": {"port": nginx}})
    assert daemon.api("/health").status == 200
    daemon.reload({"nginx": {"address": "127.0.0.5"}})
    socket.create_connection(("127.0.0.5", spoa)).close()
    assert not port_is_open(spoa)


def test_a_reload_is_all_or_nothing(daemon):
    good, spare = daemon.config, free_port()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = taken.getsockname()[1]
        for change, named in [
            ({"ban": {"time_window": "soon"}}, "soon"),
            ({"postfix": {"port": busy}}, str(busy)),
            ({"state_dir": str(daemon.directory / "other")}, "restart"),
        ]:
            daemon.config = good
            moved = {"spoa": {"port": spare}, "nginx": {"address": "127.0.0.5"}}
            daemon.configure({"denylist": {"ip": "203.0.113.1"}} | moved | change)
            result = run_cli("reload", env={"FAIL2BAN_STATE_DIR": str(daemon.state_dir)})
            assert result.returncode == 1 and named in result.stderr
            assert daemon.auth("203.0.113.1") == 200
            assert port_is_open(good["spoa"]["port"]) and not port_is_open(spare)
    daemon.config_path.write_text(f"state_dir: {daemon.state_dir}\nban: [\n")
    assert daemon.cli("reload").returncode == 1 and "FAILED" in daemon.cli("status").stdout
    assert daemon.metric("fail2ban_config_reloads_total", source="file", status="failure") == 4


def test_fifty_reloads_under_haproxy_traffic(daemon, make_proxy):
    daemon.ban("127.0.0.66", duration="1h")
    haproxy, done = make_proxy("haproxy", daemon), threading.Event()

    def ask(source):
        with Client(haproxy.http_port, source) as client:
            statuses = (client.request().status for _ in range(200_000))
            return list(itertools.takewhile(lambda _: not done.is_set(), statuses))

    before = daemon.metric("fail2ban_requests_total", service="haproxy")
    with ThreadPoolExecutor() as pool:
        banned, innocent = pool.submit(ask, "127.0.0.66"), pool.submit(ask, "127.0.0.7")
        try:
            for n in range(50):
                pattern = {"name": f"p{n}", "regex": f"oops{n} <IP>"}
                daemon.reload({"syslog": {"patterns": [pattern]}, "envoy": {"port": free_port()}})
        finally:
            done.set()
    assert set(banned.result()) == {403} and set(innocent.result()) == {200}
    # HAProxy also admits a client when the verdict fails, so count that each one was given.
    verdicts = daemon.metric("fail2ban_requests_total", service="haproxy") - before
    assert verdicts >= len(banned.result()) + len(innocent.result()) > 50


def test_a_busy_or_privileged_port_is_named_with_the_remedy(make_daemon):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = taken.getsockname()[1]
        daemon = make_daemon({"spoa": {"port": busy}}, start=False)
        result = run_cli("--config", daemon.config_path)
    assert result.returncode == 1 and str(busy) in result.stderr and "spoa.port" in result.stderr

    prefix = ["unshare", "--net", "setpriv", "--bounding-set=-net_bind_service"]
    daemon = make_daemon({"syslog": {"address": "0.0.0.0:514"}}, start=False, prefix=prefix)
    assert daemon.start(wait=False).process.popen.wait(20) == 1
    assert ":514" in daemon.log and "CAP_NET_BIND_SERVICE" in daemon.log
    assert "event=configuration_warning" in daemon.log and "allowed_senders" in daemon.log


def test_sigterm_waits_for_lines_that_follow_a_short_read(daemon):
    def burst(ip):
        return "".join(dovecot_failure(ip) + "\n" for _ in range(5)).encode()

    with connect(daemon.port("syslog")) as sender:
        # While the daemon is held, the lines and the signal arrive at the same moment for it.
        daemon.process.popen.send_signal(signal.SIGSTOP)
        sender.sendall(burst("198.18.0.1"))
        daemon.process.popen.send_signal(signal.SIGTERM)
        daemon.process.popen.send_signal(signal.SIGCONT)
        wait_for(lambda: "event=stopping" in daemon.log and "event=ban " in daemon.log)
        sender.sendall(burst("198.18.0.2"))
    assert daemon.process.popen.wait(20) == 0
    assert daemon.log.count("event=ban ") == 2


def test_sigterm_answers_what_has_begun_and_saves_what_was_sent(daemon):
    with connect(daemon.port("nginx")) as slow, connect(daemon.port("spoa")):
        slow.sendall(b"GET /auth HTTP/1.1\r\n")
        # More than the daemon's socket takes at once.
        daemon.syslog(dovecot_failure(f"198.18.0.{n // 10}") for n in range(2000))
        daemon.process.popen.send_signal(signal.SIGTERM)
        wait_for(lambda: "event=stopping" in daemon.log)
        slow.sendall(b"\r\n")
        assert slow.recv(1000).startswith(b"HTTP/1.1 200")
        assert daemon.process.popen.wait(20) == 0
    assert not daemon.control_socket.exists()
    assert daemon.start().api("/api/temp-bans").json["count"] == 200


def test_systemd_hears_of_each_state(make_daemon, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(scratch / "notify"))
        systemd.settimeout(20)
        env = {"NOTIFY_SOCKET": str(scratch / "notify"), "WATCHDOG_USEC": "400000"}
        daemon = make_daemon(env=env)
        states = (systemd.recv(100) for _ in range(200))
        assert list(itertools.islice(states, 3)) == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        daemon.sighup()
        assert b"RELOADING=1" in states and b"READY=1" in states
        daemon.process.popen.send_signal(signal.SIGTERM)
        assert b"STOPPING=1" in states
