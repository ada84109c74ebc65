"""Real redis-server processes on loopback: plain, with a password or TLS, a cluster, and a Sentinel group."""

import datetime
import ipaddress
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import redis
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"


def require_redis():
    if shutil.which("redis-server") is None:
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail("redis-server is not installed, and CI must not skip its tests")
        pytest.skip("redis-server is not installed")


def free_port():
    with socket.socket() as listener:
        listener.bind((HOST, 0))
        return listener.getsockname()[1]


def wait_until(condition, what, seconds=30):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        try:
            if condition():
                return
        except redis.RedisError:
            pass
        time.sleep(0.02)
    raise TimeoutError(f"gave up waiting for {what}")


class RedisServer:
    """One process, started by `with`. `lines` are lines of redis.conf; `client` is a blocking client."""

    def __init__(self, folder, *lines, password=None, tls=False, sentinel=False):
        require_redis()
        self.port = free_port()
        self.folder = Path(folder) / f"redis-{self.port}"
        self.folder.mkdir(parents=True)
        self.url = f"{'rediss' if tls else 'redis'}://{f':{password}@' if password else ''}{HOST}:{self.port}/0"
        self.process = None
        self._flags = ["--sentinel"] if sentinel else []
        config = [f"bind {HOST}", f"port {0 if tls else self.port}", *([] if sentinel else ['save ""']), *lines]
        options = {"password": password, "retry": Retry(NoBackoff(), 1), "socket_timeout": 10, "protocol": 2}
        if password:
            config += [f"requirepass {password}", *([] if sentinel else [f"masterauth {password}"])]
        if tls:
            self.certificate, self.key = _certify(self.folder)
            config += [f"tls-port {self.port}", f"tls-cert-file {self.certificate}", f"tls-key-file {self.key}"]
            config += [f"tls-ca-cert-file {self.certificate}", "tls-auth-clients optional"]
            options |= {"ssl": True, "ssl_ca_certs": self.certificate}
        (self.folder / "redis.conf").write_text("\n".join(config) + "\n")
        self.client = redis.Redis(HOST, self.port, decode_responses=True, **options)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        command = ["redis-server", str(self.folder / "redis.conf"), *self._flags]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        try:
            wait_until(self._answers, "redis-server to start")
        except BaseException:
            self.stop()
            raise

    def _answers(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"redis-server stopped:\n{(self.folder / 'log').read_text()}")
        return self.client.ping()

    def stop(self):
        self.client.close()
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


@contextmanager
def cluster(folder, password=None):
    """Three primaries, each with a third of the slots."""
    with ExitStack() as stack:
        buses = [free_port() for _ in range(3)]
        lines = "cluster-enabled yes", "cluster-node-timeout 5000"
        nodes = [
            stack.enter_context(RedisServer(folder, *lines, f"cluster-port {b}", password=password)) for b in buses
        ]
        for i, node in enumerate(nodes):
            node.client.execute_command("CLUSTER", "ADDSLOTS", *range(16384 * i // 3, 16384 * (i + 1) // 3))
            node.client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", i + 1)
        for i, node in enumerate(nodes):
            node.client.execute_command("CLUSTER", "MEET", HOST, nodes[i - 1].port, buses[i - 1])
        wait_until(
            lambda: all("cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO") for node in nodes),
            "the cluster to form",
        )
        yield nodes


@contextmanager
def sentinel_group(folder, service="main", password=None, sentinel_password=None):
    """A primary, its replica, and one Sentinel that fails over quickly."""
    with ExitStack() as stack:
        primary = stack.enter_context(RedisServer(folder, "repl-diskless-sync-delay 0", password=password))
        replica = stack.enter_context(RedisServer(folder, f"replicaof {HOST} {primary.port}", password=password))
        wait_until(lambda: replica.client.info("replication")["master_link_status"] == "up", "the replica to sync")
        lines = [f"sentinel monitor {service} {HOST} {primary.port} 1", f"sentinel failover-timeout {service} 2000"]
        lines += [f"sentinel down-after-milliseconds {service} 500"]
        lines += [f"sentinel auth-pass {service} {password}"] if password else []
        sentinel = stack.enter_context(RedisServer(folder, *lines, password=sentinel_password, sentinel=True))
        wait_until(
            lambda: any(r["master-link-status"] == "ok" for r in sentinel.client.sentinel_slaves(service)),
            "Sentinel to find the replica",
        )
        yield sentinel, primary, replica


def _certify(folder):
    """A self-signed certificate for the loopback address, and its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test redis")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "cert.pem"), str(folder / "key.pem")
