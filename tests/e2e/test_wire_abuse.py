"""Malformed and flooding peers lose their own connection and nothing else."""

import contextlib
import itertools
import random
import re
import socket
from pathlib import Path

import pytest
import wire_frames as wire
from harness import connect, dovecot_failure
from wire_frames import (
    CONTINUATION,
    DATA,
    END_HEADERS,
    GOAWAY,
    HEADERS,
    PING,
    RST_STREAM,
    SETTINGS,
    h2,
)

BANNED, HONEST = "192.0.2.66", "192.0.2.7"
MEMORY_CAP = 128 << 20
ALLOWED_GROWTH = 16 << 20
PROTOCOL_ERROR, FRAME_SIZE_ERROR, COMPRESSION_ERROR, ENHANCE_YOUR_CALM = 1, 6, 9, 11


class Bystander:
    """Honest SPOP and gRPC connections that stay open through a test."""

    def __init__(self, daemon, stack):
        self.daemon = daemon
        self.streams = itertools.count(1, 2)
        self.grpc = stack.enter_context(connect(daemon.port("envoy")))
        self.grpc.sendall(wire.h2_start())
        self.grpc_frames = stack.enter_context(contextlib.closing(wire.h2_frames(self.grpc)))
        self.spop = stack.enter_context(connect(daemon.port("spoa")))
        self.spop.sendall(wire.spop_hello())
        self.spop_frames = stack.enter_context(contextlib.closing(wire.spop_frames(self.spop)))
        assert next(self.spop_frames).kind == wire.AGENT_HELLO

    def assert_is_served(self):
        for ip, is_banned in [(BANNED, True), (HONEST, False)]:
            self.grpc.sendall(wire.h2_call(next(self.streams), wire.check_request(ip)))
            reply = next(frame for frame in self.grpc_frames if frame.kind == DATA)
            assert wire.is_denial(reply.payload[5:]) == is_banned
            self.spop.sendall(wire.spop_notify(ip))
            assert next(self.spop_frames).payload.endswith(b"banned\x02" + bytes([is_banned]))
            assert self.daemon.auth(ip) == (403 if is_banned else 200)


def peak_memory(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10


@pytest.fixture
def bystander(make_daemon):
    """Its daemon runs under a memory cap, and must serve it before and after the test."""
    daemon = make_daemon(memory_limit=MEMORY_CAP)
    daemon.ban(BANNED)
    with contextlib.ExitStack() as stack:
        bystander = Bystander(daemon, stack)
        bystander.assert_is_served()
        before = peak_memory(daemon)
        yield bystander
        bystander.assert_is_served()
        assert peak_memory(daemon) - before < ALLOWED_GROWTH


@contextlib.contextmanager
def after_sending(bystander, section, payload):
    """A connection on which `payload` was sent, as far as the daemon would take it."""
    with connect(bystander.daemon.port(section)) as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(payload)
        yield connection


def reply_until_closed(bystander, section, payload):
    with after_sending(bystander, section, payload) as connection:
        return b"".join(iter(lambda: connection.recv(65536), b""))


def odd_streams(count):
    return range(1, 2 * count, 2)


def test_a_broken_or_flooding_http2_peer_is_told_why_and_cut_off(bystander):
    unfinished = h2(HEADERS, 0, 1, b"\x83")
    large_entry = b"\x7a\x7f\x81\x1e" + b"a" * 3968
    resets = (wire.h2_open(n) + h2(RST_STREAM, 0, n, b"\0\0\0\x08") for n in odd_streams(5000))
    for name, frames, code in [
        ("rapid reset", b"".join(resets), ENHANCE_YOUR_CALM),
        ("empty CONTINUATION", unfinished + h2(CONTINUATION, 0, 1) * 20_000, ENHANCE_YOUR_CALM),
        (
            "full CONTINUATION",
            unfinished + h2(CONTINUATION, 0, 1, b"\x86" * 16384) * 20,
            ENHANCE_YOUR_CALM,
        ),
        (
            "HPACK expansion",
            h2(HEADERS, END_HEADERS, 1, large_entry + b"\xbe" * 12_000),
            ENHANCE_YOUR_CALM,
        ),
        ("PING", h2(PING, 0, 0, bytes(8)) * 20_000, ENHANCE_YOUR_CALM),
        ("SETTINGS", h2(SETTINGS, 0, 0) * 20_000, ENHANCE_YOUR_CALM),
        ("empty DATA", wire.h2_open(1) + h2(DATA, 0, 1) * 20_000, ENHANCE_YOUR_CALM),
        ("unknown index", h2(HEADERS, END_HEADERS, 1, b"\xbe"), COMPRESSION_ERROR),
        ("huge frame", b"\xff\xff\xff" + h2(DATA, 0, 1)[3:], FRAME_SIZE_ERROR),
        ("idle stream", h2(DATA, 0, 1, b"x"), PROTOCOL_ERROR),
    ]:
        with after_sending(bystander, "envoy", wire.h2_start() + frames) as connection:
            last = list(wire.h2_frames(connection))[-1]
        assert (last.kind, int.from_bytes(last.payload[4:8])) == (GOAWAY, code), name
        bystander.assert_is_served()


def test_unfinished_checks_hold_little_memory(bystander):
    start = wire.grpc_message(wire.check_request(BANNED, {}, "/" * 60_000))[:16384]
    calls = b"".join(wire.h2_open(n) + h2(DATA, 0, n, start) for n in odd_streams(1100))
    payload = wire.h2_start() + calls + h2(PING, 0, 0, bytes(8))
    with contextlib.ExitStack() as stack:
        for _ in range(4):
            connection = stack.enter_context(after_sending(bystander, "envoy", payload))
            assert any(frame.kind == PING for frame in wire.h2_frames(connection))
        bystander.assert_is_served()


@pytest.mark.parametrize("section", ["envoy", "spoa", "nginx", "postfix"])
def test_a_peer_that_never_reads_is_no_longer_read(bystander, section):
    streams = itertools.count(1, 2)
    message, notify = wire.check_request(BANNED), wire.spop_notify(BANNED)
    greeting, make_request = {
        "envoy": (wire.h2_start(), lambda: wire.h2_call(next(streams), message)),
        "spoa": (wire.spop_hello(), lambda: notify),
        "nginx": (b"", lambda: b"GET /auth HTTP/1.1\r\nX-Real-IP: 192.0.2.66\r\n\r\n"),
        "postfix": (b"", lambda: b"client_address=192.0.2.66\n\n"),
    }[section]
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        connection.connect(("127.0.0.1", bystander.daemon.port(section)))
        connection.settimeout(1)
        connection.sendall(greeting)
        with pytest.raises((TimeoutError, ConnectionError)):
            for _ in range(2000):
                connection.sendall(b"".join(make_request() for _ in range(1000)))
        bystander.assert_is_served()


def test_a_malformed_spop_frame_is_answered_with_its_status(bystander):
    hello = wire.spop_hello()
    for payload, status in [
        (b"GET / HTTP/1.1\r\n\r\n", 3),
        (hello + b"\xff\xff\xff\xff" + bytes(100_000), 3),
        (wire.spop_notify(BANNED), 4),
        (hello + wire.spop(wire.SPOP_NOTIFY, b"\x01m\x01\x02ip\x06\x7f"), 4),
        (hello + wire.spop(wire.SPOP_NOTIFY, b"\xff" * 30), 4),
        (wire.spop_hello(b"1.0"), 8),
        (hello + wire.spop(wire.SPOP_NOTIFY, b"", flags=0), 10),
        (hello + wire.spop(wire.SPOP_DISCONNECT, b""), 0),
    ]:
        with after_sending(bystander, "spoa", payload) as connection:
            last = list(wire.spop_frames(connection))[-1]
        assert last.kind == wire.AGENT_DISCONNECT
        assert last.payload.startswith(b"\x0bstatus-code\x03" + bytes([status])), payload[:60]


def test_doubtful_http1_framing_ends_the_connection(bystander):
    """What follows the bad request would lift the ban, if it were read as a request."""
    body = b'{"ip_address":"%s"}' % BANNED.encode()
    start = b"POST /api/unban HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
    smuggled = start + b"Content-Length: %d\r\n\r\n%s" % (len(body), body)
    for headers, status in [
        (b"Content-Length: 0\r\nContent-Length: 5\r\n", b"400"),
        (b"Content-Length: 0\r\nTransfer-Encoding: chunked\r\n", b"400"),
        (b"Content-Length : 0\r\n", b"400"),
        (b"Content-Length: -1\r\n", b"400"),
        (b"Content-Length: 99999999999999999999999\r\n", b"400"),
        (b"Content-Length: 999999999999\r\n", b"413"),
        (b"Transfer-Encoding: chunked\r\n", b"400"),
        (b"Cookie: " + b"x" * (128 << 10) + b"\r\n", b"431"),
    ]:
        reply = reply_until_closed(bystander, "nginx", start + headers + b"\r\n" + smuggled)
        assert re.findall(rb"HTTP/1.1 (\d+)", reply) == [status], headers[:60]


def test_odd_headers_do_not_let_a_banned_client_in(bystander):
    for odd in [
        b"A: \x00\x7f\xff\r\n",
        b"\xff(): b\r\n",
        b"a: b\r\n" * 20_000,
        b"C: " + b"x" * 120_000 + b"\r\n",
    ]:
        rest = b"X-Forwarded-For: %s\r\nConnection: close\r\n\r\n" % BANNED.encode()
        reply = reply_until_closed(bystander, "nginx", b"GET /auth?\xff HTTP/1.1\r\n" + odd + rest)
        assert reply.startswith(b"HTTP/1.1 403 "), odd[:60]


def test_an_endless_policy_request_is_closed_without_a_reply(bystander):
    assert reply_until_closed(bystander, "postfix", b"name=value\n" * 10_000) == b""


def test_syslog_goes_on_after_huge_messages(bystander):
    huge = b"<22>" + b"x" * (30 << 20)
    failures = "".join(dovecot_failure("192.0.2.99") + "\n" for _ in range(5)).encode()
    with after_sending(bystander, "syslog", b"%s\n%d %s%s" % (huge, len(huge), huge, failures)):
        bystander.daemon.wait_for_ban("192.0.2.99")


def test_random_bytes_on_every_port(bystander):
    noise = random.Random(1)
    greetings = {
        "envoy": wire.h2_start(),
        "spoa": wire.spop_hello(),
        "nginx": b"GET /auth ",
        "postfix": b"",
    }
    for section, greeting in greetings.items():
        for _ in range(25):
            payload = noise.choice([b"", greeting]) + noise.randbytes(noise.randrange(1, 5000))
            with after_sending(bystander, section, payload):
                bystander.assert_is_served()
