"""Builds and reads SPOP and HTTP/2 frames, for tests that must send what no real peer would."""

import ipaddress
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = (
    0, 1, 3, 4, 6, 7, 8, 9
)  # fmt: skip
END_STREAM, END_HEADERS = 1, 4
CHECK = "/envoy.service.auth.v3.Authorization/Check"

SPOP_HELLO, SPOP_DISCONNECT, SPOP_NOTIFY = 1, 2, 3
AGENT_HELLO, AGENT_DISCONNECT, AGENT_ACK = 101, 102, 103


class Frame(NamedTuple):
    kind: int
    flags: int
    stream: int
    payload: bytes


def field(number: int, *parts: bytes) -> bytes:
    """A protobuf field that holds bytes, text or a message."""
    value = b"".join(parts)
    length, size = bytearray(), len(value)
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    return bytes([number << 3 | 2, *length, size]) + value


def check_request(
    source: str, headers: dict[str, str] | None = None, path: str = "/", raw: bool = False
) -> bytes:
    """Without headers it is the network filter's; `raw` is Envoy's `encode_raw_headers`."""
    peer = field(1, field(1, field(1, field(2, source.encode()))))
    if headers is None:
        return field(1, peer)
    pairs = [field(1, k.encode()) + field(3 if raw else 2, v.encode()) for k, v in headers.items()]
    entries = b"".join(field(1 if raw else 3, pair) for pair in pairs)
    http = field(2, field(13, entries) if raw else entries, field(4, path.encode()))
    return field(1, peer, field(4, http))


def is_denial(check_response: bytes) -> bool:
    assert check_response.startswith((b"\x0a\x00", b"\x0a\x02\x08\x07")), check_response
    return check_response[1] != 0


def h2(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def h2_start() -> bytes:
    """The preface, and all the window that replies could need."""
    return PREFACE + h2(SETTINGS, 0, 0) + h2(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))


def h2_open(stream: int, path: str = CHECK) -> bytes:
    block = b"\x83\x86\x04" + bytes([len(path)]) + path.encode() + b"\x0f\x10\x10application/grpc"
    return h2(HEADERS, END_HEADERS, stream, block)


def grpc_message(message: bytes) -> bytes:
    return b"\0" + len(message).to_bytes(4) + message


def h2_call(stream: int, message: bytes, path: str = CHECK) -> bytes:
    return h2_open(stream, path) + h2(DATA, END_STREAM, stream, grpc_message(message))


def h2_frames(connection: socket.socket) -> Iterator[Frame]:
    """Every frame until the peer closes."""
    with connection.makefile("rb") as reader:
        while header := reader.read(9):
            kind, flags, stream = struct.unpack(">BBI", header[3:])
            yield Frame(kind, flags, stream, reader.read(int.from_bytes(header[:3])))


def spop_name(text: bytes) -> bytes:
    assert len(text) < 240
    return bytes([len(text)]) + text


def spop(kind: int, payload: bytes, stream: int = 0, flags: int = 1) -> bytes:
    body = struct.pack(">BIBB", kind, flags, stream, kind == SPOP_NOTIFY) + payload
    return len(body).to_bytes(4) + body


def spop_hello(version: bytes = b"2.0") -> bytes:
    pairs = {
        b"supported-versions": b"\x08" + spop_name(version),
        b"max-frame-size": b"\x03\xfc\xf0\x06",
        b"capabilities": b"\x08" + spop_name(b"pipelining"),
    }
    return spop(SPOP_HELLO, b"".join(spop_name(name) + value for name, value in pairs.items()))


def spop_notify(ip: str, stream: int = 1) -> bytes:
    address = ipaddress.ip_address(ip)
    value = (b"\x06" if address.version == 4 else b"\x07") + address.packed
    return spop(SPOP_NOTIFY, spop_name(b"check") + b"\x01" + spop_name(b"ip") + value, stream)


def spop_frames(connection: socket.socket) -> Iterator[Frame]:
    """Every frame until the peer closes. Ids must fit one byte."""
    with connection.makefile("rb") as reader:
        while length := reader.read(4):
            body = reader.read(int.from_bytes(length))
            kind, flags, stream, _ = struct.unpack(">BIBB", body[:7])
            yield Frame(kind, flags, stream, body[7:])
