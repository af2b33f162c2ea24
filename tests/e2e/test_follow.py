"""Log files and the journal as sources, with the real systemd-journald and journalctl."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from harness import Process, dovecot_failure, wait_for

MATCHES = "fail2ban_pattern_matches_total"


def failure(ip):
    return dovecot_failure(ip).partition("dovecot: ")[2]


def append(path, ip, count):
    with path.open("a") as log:
        for _ in range(count):
            log.write(f"{time.strftime('%b %e %H:%M:%S')} mx dovecot: {failure(ip)}\n")


def wait_for_matches(daemon, count):
    wait_for(lambda: daemon.metric(MATCHES) >= count, f"{count} matches")
    assert daemon.metric(MATCHES) == count


def test_a_file_is_followed_through_rotation_reload_and_restart(make_daemon, scratch):
    log = scratch / "mail.log"
    append(log, "198.51.100.1", 9)
    daemon = make_daemon({"syslog": {"files": [str(log)]}})
    append(log, "198.51.100.2", 1)
    rotated = log.rename(scratch / "mail.log.1")
    append(log, "198.51.100.2", 1)
    append(rotated, "198.51.100.2", 1)
    wait_for_matches(daemon, 3)

    log.write_text("")
    append(log, "198.51.100.2", 1)
    daemon.reload({"syslog": {"files": [str(log), str(scratch / "later.log")]}})
    wait_for(lambda: "does not exist" in daemon.log, "a warning about the missing file")
    append(scratch / "later.log", "198.51.100.2", 1)
    daemon.wait_for_ban("198.51.100.2")
    assert daemon.auth("198.51.100.1") == 200

    daemon.restart()
    append(log, "198.51.100.3", 1)
    wait_for_matches(daemon, 1)


class Journal:
    """A journald of our own, in a mount namespace with an empty /run and /var/log."""

    def __init__(self, directory):
        directory.mkdir()
        (directory / "machine-id").write_text(os.urandom(16).hex() + "\n")
        script = """
            mount -t tmpfs tmpfs /run
            mount -t tmpfs tmpfs /var/log
            mount -t tmpfs tmpfs /etc/systemd
            mount --bind machine-id /etc/machine-id
            printf '[Journal]\nReadKMsg=no\nAudit=\nForwardToWall=no\n' >/etc/systemd/journald.conf
            exec /usr/lib/systemd/systemd-journald
        """
        self.process = Process(["unshare", "--mount", "sh", "-ec", script], directory / "log")
        self.enter = ["nsenter", "--mount", f"--target={self.process.pid}"]
        journals = Path(f"/proc/{self.process.pid}/root/run/log/journal")
        name = (directory / "machine-id").read_text().strip()
        self.process.wait_until((journals / name / "system.journal").exists)

    def write(self, message, count=1, uid=0):
        logger = ["logger", "--socket=/run/systemd/journal/dev-log", "--tag=dovecot", "--size=9000"]
        for _ in range(count):
            subprocess.run([*self.enter, f"--setuid={uid}", *logger, message], check=True)

    def wait_until_read(self, daemon):
        """journalctl gives no sign of having found the end, so write until a line gets through."""

        def arrived():
            self.write(failure(f"2001:db8:{os.urandom(2).hex()}::1"))
            return daemon.metric(MATCHES)

        wait_for(arrived, "the journal to be followed")


@pytest.fixture
def journal(scratch):
    return Journal(scratch / "journald")


def journalctl_of(daemon):
    for status in Path("/proc").glob("[0-9]*/stat"):
        try:
            pid, name, state, parent = status.read_text().split()[:4]
        except OSError:
            continue
        if (name, parent) == ("(journalctl)", str(daemon.process.pid)) and state != "Z":
            return int(pid)
    return None


def test_the_journal_bans_only_on_new_entries_of_system_users(make_daemon, journal):
    journal.write(failure("198.51.100.1"), 5)
    daemon = make_daemon({"syslog": {"journal": True}}, prefix=journal.enter)
    journal.wait_until_read(daemon)
    journal.write(failure("198.51.100.2"), 5, uid=1234)
    forged = f"{time.strftime('%b %e %H:%M:%S')} mx dovecot: {failure('198.51.100.3')}"
    journal.write(f"imap: Error: no such folder\n{forged}", 5)
    journal.write(failure("198.51.100.4"), 5, uid=101)
    daemon.wait_for_ban("198.51.100.4")
    assert [daemon.auth(f"198.51.100.{host}") for host in (1, 2, 3)] == [200, 200, 200]
    wait_for(lambda: "journal_entry_ignored uid=1234" in daemon.log, "a notice about the user")


def test_journalctl_resumes_where_it_died_and_ends_with_the_daemon(make_daemon, journal):
    daemon = make_daemon({"syslog": {"journal": True}}, prefix=journal.enter)
    journal.wait_until_read(daemon)
    journal.write(failure("198.51.100.1"), 5)
    daemon.wait_for_ban("198.51.100.1")
    before = daemon.metric(MATCHES)

    os.kill(journalctl_of(daemon), signal.SIGKILL)
    journal.write(failure("198.51.100.2"), 5)
    daemon.wait_for_ban("198.51.100.2")
    wait_for_matches(daemon, before + 5)

    daemon.reload({"syslog": {"journal": False}})
    wait_for(lambda: not journalctl_of(daemon), "journalctl to end")
    daemon.reload({"syslog": {"journal": True}})
    child = wait_for(lambda: journalctl_of(daemon), "a new journalctl")
    assert daemon.stop() == 0
    assert not Path(f"/proc/{child}").exists()


def test_a_closed_journal_is_reported_with_the_fix(make_daemon, journal, scratch):
    wrapper = scratch / "journalctl"
    wrapper.write_text(
        '#!/bin/sh\nexec setpriv --reuid=998 --regid=65534 --clear-groups /bin/journalctl "$@"\n'
    )
    wrapper.chmod(0o755)
    path = {"PATH": f"{scratch}:{os.environ['PATH']}"}
    daemon = make_daemon({"syslog": {"journal": True}}, prefix=journal.enter, env=path)
    wait_for(lambda: "group systemd-journal" in daemon.log, "advice about the group")
