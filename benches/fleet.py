#!/usr/bin/env python3
"""Measures how fast a ban reaches a fleet of daemons, and what the fleet costs the database.

Needs a binary with all features in TEST_BINARY, and what tests/run installs.
"""

import argparse
import itertools
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests/e2e"))

from harness import Client, Daemon, connect, dovecot_failure, wait_for
from harness.databases import SERVERS, DatabaseServer

FAILURES_PER_BAN = 5
BURST = 10_000
POLL_SECONDS = 0.005

addresses = (f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in itertools.count(1))


@dataclass
class Usage:
    at: float
    cpu_seconds: float
    requests: int


def cpu_seconds(pid: int) -> float:
    """With that of children that have ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return 0
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


class Fleet:
    def __init__(self, server: DatabaseServer, size: int, stack: ExitStack) -> None:
        self.server = server
        self.database = server.create_database()
        settings = {"enabled": True, "driver": server.driver, "dsn": server.dsn(self.database)}
        self.nodes = []
        for number in range(size):
            database = settings | {"share_bans": True, "node_name": f"mx{number}"}
            config = {"database": database, "log": {"level": "error"}}
            directory = server.directory.with_name(f"{server.driver}{number}")
            self.nodes.append(stack.enter_context(Daemon(directory, config)))
        self.clients = [stack.enter_context(Client(node.port("nginx"))) for node in self.nodes]
        self.logs = [stack.enter_context(connect(node.port("syslog"))) for node in self.nodes]
        self.turns = itertools.cycle(range(size))

    def fail(self, ip: str, times: int = 1) -> None:
        """Logs failures on the next node in turn."""
        lines = "".join(dovecot_failure(ip) + "\n" for _ in range(times))
        self.logs[next(self.turns)].sendall(lines.encode())

    def wait_until_all_refuse(self, ip: str) -> None:
        deadline = time.monotonic() + 60
        headers = {"X-Forwarded-For": ip}
        for client in self.clients:
            while client.request("/auth/connection", headers=headers).status != 403:
                assert time.monotonic() < deadline, f"{ip} did not reach every node"
                time.sleep(POLL_SECONDS)

    def propagation(self, samples: int) -> Iterator[float]:
        """From the log lines on one node until the last node refuses the address."""
        for ip in itertools.islice(addresses, samples):
            started = time.monotonic()
            self.fail(ip, FAILURES_PER_BAN)
            self.wait_until_all_refuse(ip)
            yield time.monotonic() - started

    def attack(self, failures_per_second: int, seconds: float) -> None:
        """Half of the failures are single ones, and the other half end in bans."""
        started = time.monotonic()
        for turn in range(int(failures_per_second * seconds) // (2 * FAILURES_PER_BAN)):
            due = started + turn * 2 * FAILURES_PER_BAN / failures_per_second
            time.sleep(max(0, due - time.monotonic()))
            self.fail(next(addresses), FAILURES_PER_BAN)
            for ip in itertools.islice(addresses, FAILURES_PER_BAN):
                self.fail(ip)

    def burst(self) -> float:
        """Seconds until every node has all of many bans made at once."""

        def banned(node: Daemon) -> int:
            return int(node.api("/api/radix-stats").json["stats"]["currently_banned"])

        wait_for(lambda: len({banned(node) for node in self.nodes}) == 1, "the nodes to agree")
        goal = banned(self.nodes[0]) + BURST
        batch = {"ip_addresses": list(itertools.islice(addresses, BURST)), "duration": "1h"}
        started = time.monotonic()
        assert self.nodes[0].api("/api/ban", batch).status == 200
        wait_for(lambda: all(banned(node) >= goal for node in self.nodes), "the burst", 300)
        return time.monotonic() - started

    def usage(self) -> Usage:
        counter = {
            "postgres": "SELECT sum(xact_commit) FROM pg_stat_database",
            "mysql": "SHOW GLOBAL STATUS LIKE 'Questions'",
        }[self.server.driver]
        requests = int(self.server.sql(counter)[0].split()[-1])
        return Usage(time.monotonic(), sum(map(cpu_seconds, self.server.pids())), requests)

    def load_during(self, work: Callable[[], object]) -> str:
        before = self.usage()
        work()
        after = self.usage()
        seconds = after.at - before.at
        unit = "transactions" if self.server.driver == "postgres" else "statements"
        cpu = (after.cpu_seconds - before.cpu_seconds) / seconds
        return f"{cpu:.1%} of a core, {(after.requests - before.requests) / seconds:.0f} {unit}/s"


def measure(fleet: Fleet, samples: int, seconds: float) -> Iterator[tuple[str, str]]:
    times = sorted(1000 * seconds for seconds in fleet.propagation(samples))
    median, p99 = (times[min(int(share * samples), samples - 1)] for share in (0.5, 0.99))
    yield f"a ban reaches all nodes ({samples} bans)", f"median {median:.0f} ms, p99 {p99:.0f} ms"
    # PostgreSQL's counters lag by up to ten seconds.
    time.sleep(11)
    yield "database, idle", fleet.load_during(lambda: time.sleep(seconds))
    yield "database, 10 failures and 1 ban/s", fleet.load_during(lambda: fleet.attack(10, seconds))
    heavy = fleet.load_during(lambda: fleet.attack(1000, seconds))
    yield "database, 1,000 failures and 100 bans/s", heavy
    yield f"{BURST:,} bans at once reach all nodes", f"{fleet.burst():.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=20)
    parser.add_argument("--samples", type=int, default=200, help="bans to time")
    parser.add_argument("--seconds", type=float, default=15, help="length of each load phase")
    parser.add_argument("--driver", choices=SERVERS, action="append", help="default: both")
    options = parser.parse_args()
    for driver in options.driver or SERVERS:
        with ExitStack() as stack:
            home = Path(tempfile.mkdtemp(prefix="f2b-"))
            stack.callback(shutil.rmtree, home)
            home.chmod(0o755)
            server = SERVERS[driver](home / driver)
            stack.callback(server.kill)
            fleet = Fleet(server, options.nodes, stack)
            print(f"{driver}, {options.nodes} nodes, all on this machine")
            for name, figure in measure(fleet, options.samples, options.seconds):
                print(f"  {name:<44}{figure}", flush=True)


if __name__ == "__main__":
    main()
