"""Fixtures that start the daemon and its peers, end them afterwards, and show logs on failure."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

import pytest
from harness import Backend, Daemon, Dovecot, Postfix, Process, Proxy, Rsyslog

LOG_LINES_SHOWN = 60

_numbers = itertools.count()


def pytest_configure() -> None:
    for name in [name for name in os.environ if name.startswith("FAIL2BAN_")]:
        del os.environ[name]


def pytest_sessionfinish() -> None:
    for process in Process.started:
        process.stop()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        for path, process in {process.log_path: process for process in Process.started}.items():
            if path.exists():
                tail = process.log.splitlines()[-LOG_LINES_SHOWN:]
                report.sections.append((str(path), "\n".join(line[:500] for line in tail)))
    if report.when == "teardown":
        Process.started[:] = [process for process in Process.started if process.running]
    return report


@pytest.fixture
def scratch() -> Iterator[Path]:
    """Unlike tmp_path, short enough for socket paths and open to the servers' own users.

    Every process that logs under it is ended with the test.
    """
    path = Path(tempfile.mkdtemp(prefix="f2b-"))
    path.chmod(0o755)
    yield path
    for process in reversed(Process.started):
        if process.log_path.is_relative_to(path):
            process.stop()
    shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def make_daemon(scratch: Path) -> Callable[..., Daemon]:
    """make_daemon(config, start=True, env=, prefix=, memory_limit=, fd_limit=)"""

    def make(config: Mapping[str, Any] | None = None, start: bool = True, **options: Any) -> Daemon:
        daemon = Daemon(scratch / f"daemon{next(_numbers)}", config, **options)
        return daemon.start() if start else daemon

    return make


@pytest.fixture
def daemon(make_daemon: Callable[..., Daemon]) -> Daemon:
    return make_daemon()


@pytest.fixture
def backend() -> Iterator[Backend]:
    server = Backend()
    yield server
    server.stop()


@pytest.fixture
def make_proxy(scratch: Path, backend: Backend) -> Callable[..., Proxy]:
    """make_proxy(name, daemon, imap=, smtp=, edits=); its files are in scratch/name."""

    def make(name: str, daemon: Daemon, **options: Any) -> Proxy:
        return Proxy(name, scratch / name, daemon, web=backend.port, **options)

    return make


@pytest.fixture
def make_mail_servers(scratch: Path) -> Callable[..., tuple[Rsyslog, Dovecot, Postfix]]:
    """make_mail_servers(daemon, dovecot="more dovecot.conf", postfix="more main.cf")"""

    def make(
        daemon: Daemon, dovecot: str = "", postfix: str = ""
    ) -> tuple[Rsyslog, Dovecot, Postfix]:
        rsyslog = Rsyslog(scratch / "rsyslog", daemon)
        imap = Dovecot(scratch / "dovecot", rsyslog, dovecot)
        return rsyslog, imap, Postfix(scratch / "postfix", rsyslog, imap, postfix)

    return make
