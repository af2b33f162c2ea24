"""How fast log lines are read: by `replay` beside its peers, over TCP and over UDP."""

import os
import re
import shutil
import socket
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import mail_log
import yaml
from harness import ROOT, Daemon, binary, connect
from measure import Row, alternate, output_of, resident, seconds_of

LINES = 1_000_000
# fail2ban would take minutes over the whole log.
FEW_LINES = 50_000
# Runs of a fraction of a second vary by half on a shared machine.
SHORT_ROUNDS = 31
FAIL2BAN_RS = ROOT / "target/peers/bin/fail2ban-rs"
UDP_RATES = [25_000, 50_000, 100_000, 150_000, 200_000, 300_000, 400_000]


def rate(seconds: float) -> str:
    return f"{LINES / seconds / 1e6:.2f} M lines/s"


def write_log(path: Path, count: int, priority: str = "", is_whole: bool = False) -> Path:
    with path.open("w") as file:
        file.writelines(priority + line for line in mail_log.lines(count, True, is_whole))
    return path


def replay(scratch: Path, log: Path, patterns: int = 0, program: str = "") -> partial[float]:
    wordings = ["failed login for \\S+ from <IP>", "<IP> sent a bad token", "denied.* client=<IP>"]
    specs = [
        {"name": f"app{n}", "regex": f"app{n}d\\[\\d+\\]: {wordings[n % 3]}"}
        for n in range(patterns)
    ]
    config = scratch / f"patterns{patterns}.yaml"
    config.write_text(yaml.safe_dump({"syslog": {"patterns": specs}}))
    return partial(seconds_of, program or binary(), "replay", "--config", config, log)


def fail2ban_rs(scratch: Path, log: Path) -> partial[float]:
    jails = (
        output_of(FAIL2BAN_RS, "gen-config", name) for name in ("dovecot", "postfix", "sogo-auth")
    )
    config = scratch / "fail2ban-rs.toml"
    # Its SOGo filter holds a quote, which its own generator leaves unescaped.
    text = re.sub(r"^ +'(.*)',$", r"'''\1''',", "\n".join(jails), flags=re.M)
    config.write_text("[global]\n" + text)
    return partial(seconds_of, FAIL2BAN_RS, "--config", config, "dry-run", log)


def fail2ban(log: Path) -> float:
    filters = ("dovecot", "postfix[mode=aggressive]", "sogo-auth")
    command = ("/usr/bin/fail2ban-regex", "--no-check-all", "--print-no-missed", log)
    return sum(seconds_of(*command, name) for name in filters) * LINES / FEW_LINES


def over_tcp(scratch: Path, log: Path, sizes: list[int]) -> float:
    """Until the last line is read and the last ban is on disk."""
    with Daemon(scratch / "tcp") as daemon, log.open("rb") as file:
        start = time.perf_counter()
        with connect(daemon.port("syslog")) as stream:
            stream.sendfile(file)
            stream.shutdown(socket.SHUT_WR)
            stream.recv(1)
        # Acknowledged only after all that was queued before it.
        daemon.ban("203.0.113.1")
        seconds = time.perf_counter() - start
        sizes.append(resident(daemon.process.pid))
        assert daemon.metric("fail2ban_lines_received_total") == LINES
        bans = daemon.metric("fail2ban_current_bans")
        daemon.kill()
        assert daemon.start().metric("fail2ban_current_bans") == bans > 1000
    shutil.rmtree(daemon.directory)
    return seconds


def over_udp(scratch: Path, log: Path) -> Row:
    """Two seconds at each rate, until a datagram is lost or the sender can go no faster."""
    datagrams, best, limit = log.read_bytes().splitlines(), 0.0, "the sender's limit"
    with Daemon(scratch / "udp") as daemon, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", daemon.port("syslog")))
        for wanted in UDP_RATES:
            start = time.perf_counter()
            for sent in range(0, 2 * wanted, 100):
                time.sleep(max(0, start + sent / wanted - time.perf_counter()))
                for datagram in datagrams[sent : sent + 100]:
                    udp.send(datagram)
            reached = 2 * wanted / (time.perf_counter() - start)
            if daemon.metric("fail2ban_lines_dropped_total", reason="kernel"):
                limit = f"loss at {reached / 1000:.0f} k"
                break
            best = max(best, reached)
    return ("UDP syslog without loss", f"{best / 1000:.0f} k lines/s", "", limit)


def against(baseline: str, scratch: Path, log: Path) -> Row:
    """`replay` beside that of another build, such as the last release."""
    runs = {"ours": replay(scratch, log), "other": replay(scratch, log, program=baseline)}
    seconds = alternate(runs, SHORT_ROUNDS)
    ours, other = seconds["ours"], seconds["other"]
    beside = f"BASELINE {rate(other)}"
    return (f"`replay` of {log.name}", rate(ours), beside, f"{ours / other:.2f}× the time")


def run(scratch: Path) -> Iterator[Row]:
    log = write_log(scratch / "mail.log", LINES)
    few = write_log(scratch / "few.log", FEW_LINES)
    wire = write_log(scratch / "wire.log", LINES, priority="<22>")
    whole = write_log(scratch / "whole.log", LINES, is_whole=True)
    sizes: list[int] = []
    seconds = alternate(
        {
            "replay": replay(scratch, log),
            "fail2ban-rs": fail2ban_rs(scratch, log),
            "whole": replay(scratch, whole),
            "whole, fail2ban-rs": fail2ban_rs(scratch, whole),
            "grep -F": partial(seconds_of, "grep", "-cF", "auth failed", log),
            "tcp": partial(over_tcp, scratch, wire, sizes),
            "5": replay(scratch, log, 5),
            "200": replay(scratch, log, 200),
        },
        SHORT_ROUNDS,
    )
    seconds |= alternate({"fail2ban": partial(fail2ban, few)})
    ours = seconds["replay"]
    for peer in ("fail2ban-rs", "fail2ban", "grep -F"):
        beside = f"{peer} {LINES / seconds[peer] / 1000:,.0f} k lines/s"
        yield ("`replay`", rate(ours), beside, f"{seconds[peer] / ours:.2f}× the rate")
    own, peers = seconds["whole"], seconds["whole, fail2ban-rs"]
    beside = f"fail2ban-rs {rate(peers)}"
    yield ("`replay`, nine lines in ten routine", rate(own), beside, f"{peers / own:.2f}× the rate")
    tcp = seconds["tcp"]
    yield ("TCP syslog, bans on disk", rate(tcp), "`replay`", f"{ours / tcp:.2f}× the rate")
    if baseline := os.environ.get("BASELINE"):
        yield against(baseline, scratch, log)
        yield against(baseline, scratch, whole)
    many, five = seconds["200"], seconds["5"]
    yield ("200 users' patterns", rate(many), f"5: {rate(five)}", f"{many / five:.2f}× the time")
    yield ("memory after that log", f"{max(sizes) / 1e6:.1f} MB", "", "")
    yield over_udp(scratch, wire)
