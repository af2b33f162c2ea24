"""Writes a few valid inputs per target into fuzz/corpus, for the fuzzer to start from."""

import json
from pathlib import Path

import wire_frames as wire

FUZZ = Path(__file__).resolve().parent
IP = "192.0.2.66"


def sessions() -> dict[str, list[bytes]]:
    headers = {"x-forwarded-for": IP, "x-real-ip": IP, "cookie": "a=b"}
    message = wire.grpc_message(wire.check_request(IP, headers, raw=True))
    indexed_and_huffman = bytes.fromhex("828684418cf1e3c2e5f23a6ba0ab90f4ff")
    conversations = [
        wire.h2_call(1, wire.check_request(IP, headers)) + wire.h2(wire.PING, 0, 0, bytes(8)),
        wire.h2_call(1, wire.field(1, b"x"), "/grpc.health.v1.Health/Check"),
        wire.h2(wire.SETTINGS, 0, 0, b"\0\x04\0\0\0\x09\0\x01\0\0\0\0")
        + wire.h2_open(1)
        + wire.h2(wire.DATA, 0, 1, message[:40])
        + wire.h2_call(3, wire.check_request("2001:db8::1"))
        + wire.h2(wire.DATA, wire.END_STREAM, 1, message[40:])
        + wire.h2(wire.WINDOW_UPDATE, 0, 1, b"\0\0\x01\0")
        + wire.h2(wire.RST_STREAM, 0, 3, bytes(4)),
        wire.h2(wire.HEADERS, 0, 1, indexed_and_huffman[:5])
        + wire.h2(wire.CONTINUATION, wire.END_HEADERS, 1, indexed_and_huffman[5:])
        + wire.h2(wire.HEADERS, wire.END_HEADERS | wire.END_STREAM, 3, b"\x3f\x4f\x82\x86\x84\xbe"),
    ]
    return {
        "syslog": [b"<22>a\r\n5 <22>b12 <22>c\n<1>d\r\n70000 <1>e"],
        "spop": [wire.spop_hello() + wire.spop_notify(IP) + wire.spop_notify("2001:db8::1")],
        "grpc": [wire.h2_start() + frames for frames in conversations],
        "http1": [
            b"GET http://a/auth?b HTTP/1.0\r\nX-Real-IP: ::1\r\nConnection: keep-alive\r\n\r\n",
            b"PUT / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\na",
            b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1;a\r\nb\r\n0\r\nc: d\r\n\r\n",
        ],
        "policy": [b"request=smtpd_access_policy\nclient_address=192.0.2.66\n\n"],
    }


def log_samples() -> list[bytes]:
    samples = []
    for path in sorted((FUZZ.parent / "tests/fixtures/logs").glob("*.jsonl")):
        for record in map(json.loads, path.read_text().splitlines()):
            lines = record.get("lines") or record.get("bytes_escaped", "").split("\\n")
            samples.append("\n".join(lines).encode(errors="replace"))
    return samples


def main() -> None:
    # A session's first byte is the size of the pieces it is cut into.
    seeds = {name: [b"\x06" + seed for seed in inputs] for name, inputs in sessions().items()}
    seeds["dovecot"] = [rb'{"login":"\ud800","remote":"::1","success":false,"fail_type":"policy"}']
    seeds["detectors"] = log_samples()
    for target, inputs in seeds.items():
        directory = FUZZ / "corpus" / target
        directory.mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(inputs):
            (directory / f"seed-{number}").write_bytes(seed)


if __name__ == "__main__":
    main()
