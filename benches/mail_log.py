"""A seeded mail log made of the captured scenarios: mail_log.py LINES prints one.

Four scenarios in five are ordinary traffic. Failures come from 20,000 addresses, a few of them
very busy. Time advances one second per 100 lines.
"""

import json
import random
import re
import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

CASES = Path(__file__).parents[1] / "tests/fixtures/logs/cases.jsonl"
SESSION = re.compile(r"<[A-Za-z0-9+/]{16,}>")


def _messages() -> Iterator[str]:
    cases = [json.loads(line) for line in CASES.read_text().splitlines()]
    cases = [case for case in cases if not case["decoy"] and case["kind"] != "server_fault"]
    cases = [case for case in cases if "repeated" not in case["name"]]
    bad = [case for case in cases if case["kind"] in ("auth_failure", "abuse")]
    good = [case for case in cases if case not in bad and not case["attempts"]]
    rng = random.Random(1)
    while True:
        if rng.random() < 0.2:
            case, network, n = rng.choice(bad), 18, int(20_000 * rng.random() ** 3) * 3
        else:
            case, network, n = rng.choice(good), 19, rng.randrange(500)
        session = f"<{rng.getrandbits(64):016x}>"
        for line in case["lines"]:
            text = SESSION.sub(session, line.split(" ", 1)[1])
            yield text.replace(case["client"], f"198.{network}.{n >> 8}.{n & 255}")


def lines(count: int, traditional_dates: bool) -> Iterator[str]:
    start = datetime(2026, 3, 2, tzinfo=UTC)
    for n, message in enumerate(islice(_messages(), count)):
        at = start + timedelta(seconds=n // 100)
        iso = at.isoformat(timespec="microseconds")
        yield f"{f'{at:%b} {at.day:2} {at:%H:%M:%S}' if traditional_dates else iso} {message}\n"


if __name__ == "__main__":
    sys.stdout.writelines(lines(int(sys.argv[1]), traditional_dates=False))
