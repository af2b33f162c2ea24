"""Private PostgreSQL and MariaDB servers on free loopback ports."""

import itertools
import os
import shutil
import signal
import subprocess
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from .process import Process, free_port, program

USER = "fail2ban"
SECRET = "s3cr3t-pw"

_numbers = itertools.count()


class DatabaseServer(ABC):
    """`tls` is a certificate and its key."""

    driver: str
    account: str
    system_database: str

    def __init__(self, directory: Path, tls: tuple[Path, Path] | None = None) -> None:
        self.directory = directory
        self.data = directory / "data"
        self.port = free_port()
        self.has_tls = tls is not None
        directory.mkdir()
        for source, name in zip(tls or (), ("server.crt", "server.key"), strict=False):
            Path(shutil.copy(source, directory / name)).chmod(0o600)
        self._as_owner: list[str] = []
        # Neither server likes to run as root.
        if os.geteuid() == 0:
            subprocess.run(["chown", "-R", self.account, directory], check=True)
            ids = [f"--reuid={self.account}", f"--regid={self.account}"]
            self._as_owner = ["setpriv", *ids, "--init-groups"]
        self._initialise()
        self.start()

    @abstractmethod
    def _initialise(self) -> None: ...

    @abstractmethod
    def _server(self) -> list[str]: ...

    @abstractmethod
    def _client(self, database: str, statement: str) -> list[str]: ...

    @abstractmethod
    def dsn(self, database: str, host: str = "127.0.0.1", options: str = "") -> str: ...

    def _run(self, command: list[str]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command, cwd=self.directory, capture_output=True, text=True, timeout=120, check=False
        )

    def _must(self, command: list[str]) -> str:
        result = self._run(command)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def start(self) -> None:
        self.process = Process(self._as_owner + self._server(), self.directory / "server.log")
        ping = self._client(self.system_database, "SELECT 1")
        self.process.wait_until(lambda: self._run(ping).returncode == 0)

    def pids(self) -> list[int]:
        """The server and its children, which PostgreSQL puts in sessions of their own."""
        pid = self.process.pid
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]

    def send(self, how: signal.Signals) -> None:
        for pid in self.pids():
            with suppress(ProcessLookupError):
                os.kill(pid, how)

    def kill(self) -> None:
        if self.process.running:
            self.process.popen.send_signal(signal.SIGSTOP)
            for pid in self.pids()[1:]:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self.process.stop(signal.SIGKILL)

    def sql(self, statement: str, database: str | None = None) -> list[str]:
        """Each row, with tabs between its values."""
        return self._must(self._client(database or self.system_database, statement)).splitlines()

    def create_database(self) -> str:
        name = f"fail2ban{next(_numbers)}"
        self.sql(f"CREATE DATABASE {name}")
        return name

    def url(self, database: str, host: str = "127.0.0.1") -> str:
        return f"{self.driver}://{USER}:{SECRET}@{host}:{self.port}/{database}"


class Postgres(DatabaseServer):
    driver = account = system_database = "postgres"

    def _program(self, name: str) -> str:
        found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
        assert found, "postgresql is not installed; tests/run installs it"
        return str(found[-1])

    def _initialise(self) -> None:
        password = self.directory / "password"
        password.write_text(SECRET)
        password.chmod(0o644)
        options = ["--no-sync", "--no-locale", "-E", "UTF8", "-A", "scram-sha-256", "-U", USER]
        command = [self._program("initdb"), *options, f"--pwfile={password}", str(self.data)]
        self._must(self._as_owner + command)

    def _server(self) -> list[str]:
        # After a kill, the lock file names processes that may not have been reaped yet.
        (self.data / "postmaster.pid").unlink(missing_ok=True)
        settings = [
            f"--port={self.port}",
            "--listen_addresses=127.0.0.1",
            "--unix_socket_directories=",
            "--shared_buffers=32MB",
            "--dynamic_shared_memory_type=mmap",
            "--recovery_init_sync_method=syncfs",
        ]
        if self.has_tls:
            settings += [
                "--ssl=on",
                "--ssl_cert_file=../server.crt",
                "--ssl_key_file=../server.key",
            ]
        return [self._program("postgres"), "-D", str(self.data), *settings]

    def _client(self, database: str, statement: str) -> list[str]:
        return [self._program("psql"), "-XAtq", "-F\t", "-d", self.dsn(database), "-c", statement]

    def dsn(self, database: str, host: str = "127.0.0.1", options: str = "sslmode=disable") -> str:
        return f"{self.url(database, host)}?{options}"


class Mariadb(DatabaseServer):
    driver = account = system_database = "mysql"

    def _options(self) -> list[str]:
        sizes = ["--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M"]
        sizes.append("--skip-innodb-file-per-table")
        return ["--no-defaults", f"--datadir={self.data}", "--skip-name-resolve", *sizes]

    def _initialise(self) -> None:
        install = [program("mariadb-install-db"), *self._options(), "--skip-test-db"]
        self._must(self._as_owner + install)
        grant = f"GRANT ALL ON *.* TO {USER}@'127.0.0.1' IDENTIFIED BY '{SECRET}';\n"
        (self.directory / "init.sql").write_text(grant)
        (self.directory / "init.sql").chmod(0o644)

    def _server(self) -> list[str]:
        files = {"socket": "socket", "pid-file": "pid", "init-file": "init.sql"}
        if self.has_tls:
            files |= {"ssl-cert": "server.crt", "ssl-key": "server.key"}
        paths = [f"--{option}={self.directory / name}" for option, name in files.items()]
        listen = ["--bind-address=127.0.0.1", f"--port={self.port}"]
        return [program("mariadbd"), *self._options(), *listen, *paths]

    def _client(self, database: str, statement: str) -> list[str]:
        login = ["-h127.0.0.1", f"-P{self.port}", f"-u{USER}", f"-p{SECRET}"]
        return [program("mariadb"), "--no-defaults", "-BN", *login, "-e", statement, database]

    def dsn(self, database: str, host: str = "127.0.0.1", options: str = "") -> str:
        return f"{USER}:{SECRET}@tcp({host}:{self.port})/{database}?{options}".rstrip("?")


SERVERS: dict[str, type[DatabaseServer]] = {"postgres": Postgres, "mysql": Mariadb}
