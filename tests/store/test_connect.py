import traceback

import pytest
from redis.credentials import UsernamePasswordCredentialProvider

from litellm_context_relay.core.errors import ConfigError, StoreError
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.connect import connect
from tests.support.redis_servers import HOST, RedisServer
from tests.support.store import call

pytestmark = pytest.mark.anyio

PASSWORD = "hunter2"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    lines = "user relay on >p@ss/word ~* +@all -@dangerous", "unixsocket redis.sock"
    with RedisServer(tmp_path_factory.mktemp("r"), *lines, password=PASSWORD) as server:
        yield server


@pytest.fixture(scope="module")
def encrypted(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("tls"), password=PASSWORD, tls=True) as server:
        yield server


async def check_works(redis):
    assert await call(redis, "SET", "k", "v") == "OK"
    assert redis.kind == "redis"
    assert PASSWORD not in redis.describe()
    await redis.close()


@pytest.mark.parametrize(
    "settings",
    [
        {"password": PASSWORD, "socket_timeout": 5.0, "max_connections": 1, "ssl": False},
        {"username": "relay", "password": "p@ss/word"},
        {"credential_provider": UsernamePasswordCredentialProvider("relay", "p@ss/word")},
    ],
)
async def test_the_proxys_host_and_credentials(guarded, settings):
    await check_works(connect(None, {"host": HOST, "port": str(guarded.port), **settings}))


async def test_a_url_with_a_user_and_a_database_outranks_the_proxys_redis(guarded):
    await check_works(connect(f"redis://relay:p%40ss%2Fword@{HOST}:{guarded.port}/3", {"host": HOST, "port": 1}))
    assert guarded.client.info("keyspace")["db3"]["keys"] == 1


async def test_the_proxys_url(guarded):
    await check_works(connect(None, {"url": guarded.url}))


async def test_a_unix_socket(guarded, monkeypatch):
    monkeypatch.chdir(guarded.folder)  # the full path may be too long for a socket
    await check_works(connect(None, {"unix_socket_path": "redis.sock", "password": PASSWORD}))


async def test_tls_by_url_and_by_settings(encrypted):
    await check_works(connect(f"{encrypted.url}?ssl_ca_certs={encrypted.certificate}"))
    await check_works(connect(f"{encrypted.url}?ssl_cert_reqs=none"))
    files = {"ssl_ca_certs": encrypted.certificate, "ssl_certfile": encrypted.certificate, "ssl_keyfile": encrypted.key}
    await check_works(connect(None, {"host": HOST, "port": encrypted.port, "password": PASSWORD, "ssl": True, **files}))


async def test_an_untrusted_certificate_is_refused(encrypted):
    with pytest.raises(StoreError, match="certificate verify failed"):
        await call(connect(encrypted.url), "PING")


@pytest.mark.parametrize("userinfo", ["", ":not-the-password@"])
async def test_a_wrong_or_missing_password_is_named_but_not_shown(guarded, caplog, userinfo):
    redis = connect(f"redis://{userinfo}{HOST}:{guarded.port}")
    with TimeBudget(), pytest.raises(StoreError, match=r"(?i)password|authentication") as caught:
        await call(redis, "GET", "k")
    assert not redis.healthy
    assert "not-the-password" not in f"{caught.value} {caplog.text} {redis.problem}"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "must start with"),
        (f"http://:{PASSWORD}@{HOST}", "must start with"),
        (f"redis://:{PASSWORD}@{HOST}:port", "host or port"),
        (f"redis://:{PASSWORD}/x@{HOST}", "Percent-encode"),
        (f"redis://user:12#{PASSWORD}@{HOST}", "Percent-encode"),
        (f"redis://user:12?{PASSWORD}=x@{HOST}", "Percent-encode"),
        (f"redis://:{PASSWORD}@", "no host"),
        (f"redis://:{PASSWORD}@{HOST}/one", "database number"),
        (f"redis://:{PASSWORD}@{HOST}?db=one", "'db'"),
        (f"redis://:{PASSWORD}@{HOST}?ssl_cert_reqs=none", "rediss://"),
        (f"rediss://:{PASSWORD}@{HOST}?ssl_ca_certs=/no/such.pem", "TLS options"),
        ("unix://", "no socket"),
    ],
)
def test_a_bad_url_names_its_fault_and_hides_the_password(url, cause):
    with pytest.raises(ConfigError, match=cause) as caught:
        connect(url)
    assert "redis_url" in str(caught.value)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "No host"),
        ({"host": HOST, "port": "x"}, "port"),
        ({"startup_nodes": [{"host": HOST}]}, "startup_nodes"),
        ({"sentinel_nodes": [[HOST, 1]]}, "service_name"),
    ],
)
def test_bad_proxy_settings_name_their_fault(settings, cause):
    with pytest.raises(ConfigError, match=cause):
        connect(None, settings)


def test_several_workers_need_a_real_redis(monkeypatch):
    monkeypatch.setenv("NUM_WORKERS", "1")
    assert connect(None, None).kind == "embedded"
    monkeypatch.setenv("NUM_WORKERS", "2")
    assert connect(f"redis://{HOST}").kind == "redis"
    with pytest.raises(ConfigError, match=r"2 workers.*redis_url"):
        connect(None, None)
