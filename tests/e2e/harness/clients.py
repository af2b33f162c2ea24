"""HTTP, IMAP and SMTP clients that connect to loopback from a chosen 127.x address."""

import base64
import http.client
import json
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from email.message import Message
from typing import Any

TIMEOUT = 20


@dataclass
class Reply:
    status: int
    headers: Message
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode()

    @property
    def json(self) -> Any:
        return json.loads(self.body)


def connect(port: int, source: str = "127.0.0.1") -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), TIMEOUT, (source, 0))


class Client:
    """One kept-alive HTTP connection. Usable as a context manager."""

    def __init__(self, port: int, source: str = "127.0.0.1") -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, TIMEOUT, (source, 0))

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def request(
        self,
        path: str = "/",
        method: str = "GET",
        body: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        """A body that is neither text nor bytes is sent as JSON."""
        headers = dict(headers or {})
        if not isinstance(body, str | bytes | None):
            body = json.dumps(body)
            headers.setdefault("Content-Type", "application/json")
        self._connection.request(method, path, body, headers)
        response = self._connection.getresponse()
        return Reply(response.status, response.headers, response.read())


def request(
    port: int,
    path: str = "/",
    method: str = "GET",
    body: Any = None,
    headers: Mapping[str, str] | None = None,
    source: str = "127.0.0.1",
) -> Reply:
    with Client(port, source) as client:
        return client.request(path, method, body, headers)


def converse(port: int, source: str, *commands: bytes) -> list[str]:
    """Reads a greeting, then sends each command; returns the last line of each reply.

    The list is short if the server hangs up, and empty if it does so before greeting.
    """
    replies: list[str] = []
    try:
        with connect(port, source) as connection, connection.makefile("rb") as lines:
            for command in (None, *commands):
                if command is not None:
                    connection.sendall(command + b"\r\n")
                line = lines.readline()
                while line[3:4] == b"-" or (command is not None and line.startswith(b"* ")):
                    line = lines.readline()
                if not line:
                    break
                replies.append(line.decode(errors="replace").rstrip())
    except (ConnectionResetError, BrokenPipeError):
        pass
    return replies


def imap_login(port: int, user: str, password: str, source: str = "127.0.0.1") -> str:
    """One login on its own connection: "OK ...", "NO ...", or "" if it was closed."""
    replies = converse(port, source, f'a LOGIN "{user}" "{password}"'.encode())
    return replies[1].removeprefix("a ") if len(replies) == 2 else ""


def smtp_login(port: int, user: str, password: str, source: str = "127.0.0.1") -> str:
    """One AUTH on its own connection: the last reply ("235 ...", "535 ..."), or "" if none."""
    credentials = base64.b64encode(f"\0{user}\0{password}".encode())
    replies = converse(port, source, b"EHLO client.example.org", b"AUTH PLAIN " + credentials)
    return replies[-1] if replies else ""
