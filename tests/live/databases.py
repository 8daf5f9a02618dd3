"""Throwaway SQLite, PostgreSQL and MariaDB databases, the servers on free loopback ports."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import NullPool, create_engine
from sqlalchemy.exc import OperationalError

PASSWORD = "hunter2@/:#?"


class Database:
    """`url` is for a policy, and expects PASSWORD in the variable DB_PASSWORD."""

    def __init__(self):
        # Not under pytest's directory, which an unprivileged server could not enter.
        self.directory = Path(tempfile.mkdtemp(prefix="rp-database-"))

    def __enter__(self):
        try:
            self.create()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.directory)

    def execute(self, *statements):
        with create_engine(self.own_url, poolclass=NullPool).begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)


class Sqlite(Database):
    def create(self):
        self.file = self.directory / "users.db"
        self.hidden = self.directory / "hidden"
        self.url = self.own_url = f"sqlite:///{self.file}"

    def start(self):
        if self.hidden.exists():
            self.hidden.rename(self.file)

    def stop(self):
        if self.file.exists():
            self.file.rename(self.hidden)


class Server(Database):
    process = None

    def __init__(self):
        super().__init__()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        place = f"127.0.0.1:{self.port}/{self.database}"
        self.url = f"{self.scheme}://rp:${{DB_PASSWORD}}@{place}"
        self.own_url = f"{self.scheme}+{self.driver}://rp:{quote(PASSWORD, safe='')}@{place}"
        self.data = self.directory / "data"
        self.account = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            os.chown(self.directory, nobody.pw_uid, nobody.pw_gid)
            self.account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def spawn(self, *command):
        with (self.directory / "log").open("a") as log:
            return subprocess.Popen(
                command, cwd=self.directory, stdout=log, stderr=log, **self.account
            )

    def run(self, *command):
        assert self.spawn(*command).wait() == 0, (self.directory / "log").read_text()

    def write(self, name, text):
        path = self.directory / name
        path.write_text(text)
        path.chmod(0o644)
        return path

    def start(self):
        if self.process:
            return
        self.process = self.spawn(*self.command)
        deadline = time.monotonic() + 60
        while True:
            try:
                self.execute("SELECT 1")
                return
            except OperationalError:
                running = self.process.poll() is None and time.monotonic() < deadline
                assert running, (self.directory / "log").read_text()
                time.sleep(0.05)

    def stop(self):
        if self.process:
            self.process.send_signal(self.stop_signal)
            self.process.wait(60)
            self.process = None


class Postgresql(Server):
    scheme, driver, database, stop_signal = "postgresql", "psycopg", "postgres", signal.SIGINT

    def create(self):
        binaries = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.run(
            *(binaries / "initdb", "-D", self.data, "-U", "rp", "--auth=scram-sha-256"),
            *(f"--pwfile={self.write('password', PASSWORD)}", "--no-sync", "--no-locale", "-EUTF8"),
        )
        self.command = (
            *(binaries / "postgres", "-D", self.data, "-F", "-k", ""),
            *("-h", "127.0.0.1", "-p", str(self.port)),
        )


class Mariadb(Server):
    scheme, driver, database, stop_signal = "mariadb", "pymysql", "rp", signal.SIGTERM

    def create(self):
        options = ("--no-defaults", f"--datadir={self.data}", "--innodb-log-file-size=4M")
        # At its start, a server removes the temporary tables of any other in its directory.
        options += (f"--tmpdir={self.directory}",)
        self.run("mariadb-install-db", *options, "--skip-test-db", "--skip-name-resolve")
        accounts = self.write(
            "accounts.sql",
            "CREATE DATABASE IF NOT EXISTS rp;\n"
            f"GRANT ALL ON rp.* TO rp@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n",
        )
        self.command = (
            *("/usr/sbin/mariadbd", *options, f"--init-file={accounts}", "--skip-name-resolve"),
            *("--bind-address=127.0.0.1", f"--port={self.port}"),
            f"--socket={self.directory}/socket",
        )
