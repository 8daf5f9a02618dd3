"""Real Redis servers and Sentinels on free loopback ports."""

import signal
import subprocess
import time
from contextlib import suppress
from ipaddress import ip_address

import redis
from cryptography import x509
from redis.backoff import NoBackoff
from redis.retry import Retry

from rp_module.passport.authority import issue, make_ca
from tests.live.servers import free_port


class RedisServer:
    """A context manager. `settings` are lines of redis.conf. It keeps nothing across a restart."""

    arguments = ()

    def __init__(self, directory, *settings, password=None):
        self.port = free_port()
        self.directory = directory / f"redis-{self.port}"
        self.directory.mkdir(parents=True)
        self.settings = [f"port {self.port}", "bind 127.0.0.1", *settings]
        if password:
            self.settings += [f"requirepass {password}"]
        self.url = f"redis://{f':{password}@' if password else ''}127.0.0.1:{self.port}/0"
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, protocol=2, retry=Retry(NoBackoff(), 1)
        )
        self._process = None

    def serve_tls(self):
        """Before it starts. Returns a URL whose options give the root and a client certificate."""
        ca = make_ca("Test Redis CA")
        names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
        holder = issue("Test Redis", ca, [(names, False)])
        root, own = self.directory / "ca.pem", self.directory / "own.pem"
        root.write_bytes(ca.chain_pem)
        own.write_bytes(holder.key_pem + holder.chain_pem)
        port = free_port()
        self.settings += [f"tls-port {port}", f"tls-ca-cert-file {root}"]
        self.settings += [f"tls-cert-file {own}", f"tls-key-file {own}"]
        url = self.url.replace("redis:", "rediss:").replace(f":{self.port}/", f":{port}/")
        return f"{url}?ssl_certfile={own}&ssl_ca_certs={root}"

    def start(self):
        configuration, log = self.directory / "redis.conf", self.directory / "redis.log"
        configuration.write_text("\n".join([*self.settings, 'save ""', f"logfile {log}", ""]))
        command = ["redis-server", configuration, *self.arguments]
        self._process = subprocess.Popen(command, cwd=self.directory)
        give_up = time.monotonic() + 30
        while self._process.poll() is None and time.monotonic() < give_up:
            with suppress(redis.ConnectionError):
                self.client.ping()
                if not self.arguments:
                    self.client.config_resetstat()  # or the client's greeting counts as an error
                return self
            time.sleep(0.005)
        self.kill()
        raise RuntimeError(f"redis-server did not start; see {log}")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def freeze(self):
        """It still accepts connections, but answers nothing."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.client.close()
        self.kill()


class Sentinel(RedisServer):
    """Watches a master under the name `calls`, and decides on a failover by itself."""

    arguments = ("--sentinel",)

    def __init__(self, directory, master, master_password=None, password=None):
        settings = [
            f"sentinel monitor calls 127.0.0.1 {master.port} 1",
            "sentinel down-after-milliseconds calls 1000",
            "sentinel failover-timeout calls 3000",
        ]
        if master_password:
            settings += [f"sentinel auth-pass calls {master_password}"]
        super().__init__(directory, *settings, password=password)

    def knows_a_replica(self):
        replicas = self.client.sentinel_slaves("calls")
        return any(replica.get("master-link-status") == "ok" for replica in replicas)
