"""The protected web service: answers /status/NNN with that status, and all else with 200."""

import io
import re
import socket
import threading
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, cast

PROXY_V2_SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1

    def handle(self) -> None:
        try:
            self.client = self._read_proxy_header() or self.client_address[0]
            super().handle()
        except ConnectionError:
            pass

    def _read_proxy_header(self) -> str | None:
        start = cast(io.BufferedReader, self.rfile).peek(16)
        if start.startswith(b"PROXY "):
            return self.rfile.readline().split()[2].decode()
        if start.startswith(PROXY_V2_SIGNATURE):
            length = int.from_bytes(self.rfile.read(16)[14:], "big")
            return socket.inet_ntoa(self.rfile.read(length)[:4])
        return None

    def do_GET(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        backend = cast(Backend, self.server)
        backend.last_headers = self.headers
        backend.last_client = self.client
        chosen = re.search(r"/status/(\d{3})", self.path)
        self.send_response(int(chosen[1]) if chosen else 200)
        self.send_header("Content-Length", str(len(Backend.BODY)))
        self.end_headers()
        self.wfile.write(Backend.BODY)

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass


class Backend(ThreadingHTTPServer):
    """Also takes a PROXY protocol header, so that it can stand behind the TCP proxies."""

    BODY = b"backend\n"
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.port = self.server_port
        self.last_headers = Message()
        self.last_client = ""
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
