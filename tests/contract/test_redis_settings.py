"""LiteLLM's own Redis settings, wherever the operator put them, lead us to the same server."""

import asyncio
import json
import os

import pytest

from litellm_context_relay.store.connect import connect
from tests.support.redis_servers import HOST, RedisServer, cluster, sentinel_group
from tests.support.store import call

PASSWORD = "hunter2"


@pytest.fixture
def litellm(monkeypatch):
    for name in [name for name in os.environ if name.startswith("REDIS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")
    import litellm

    monkeypatch.setattr(litellm, "cache", None)
    return litellm


@pytest.fixture
def proxy_redis(litellm):
    from litellm_context_relay.proxy.startup.redis_settings import proxy_redis

    return proxy_redis


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, password=PASSWORD) as server:
        yield server


def write(settings):
    link = connect(None, settings)
    asyncio.run(call(link, "SET", "ours", "yes"))
    return link.kind


def test_a_proxy_without_redis_has_none(litellm, proxy_redis):
    assert proxy_redis(litellm.Router(model_list=[])) is None
    assert proxy_redis(None) is None


def test_router_settings_with_the_password_in_the_environment(litellm, proxy_redis, server, monkeypatch):
    monkeypatch.setenv("REDIS_PASSWORD", PASSWORD)
    router = litellm.Router(model_list=[], redis_host=HOST, redis_port=server.port, cache_kwargs={"db": 2})
    assert write(proxy_redis(router)) == "redis"
    assert server.client.info("keyspace")["db2"]["keys"] == 1


def test_cache_params_with_tls(litellm, proxy_redis, tmp_path):
    with RedisServer(tmp_path, tls=True) as server:
        litellm.cache = litellm.Cache(
            type="redis", host=HOST, port=server.port, ssl=True, ssl_ca_certs=server.certificate
        )
        write(proxy_redis(None))
        assert server.client.get("ours") == "yes"


def test_the_coordination_redis(proxy_redis, server, monkeypatch):
    from litellm.proxy import proxy_server

    monkeypatch.setattr(proxy_server, "redis_usage_cache", proxy_server.build_redis_usage_cache({"url": server.url}))
    write(proxy_redis(None))
    assert server.client.get("ours") == "yes"


def test_cluster_nodes_in_the_environment(proxy_redis, tmp_path, monkeypatch):
    with cluster(tmp_path, password=PASSWORD) as nodes:
        monkeypatch.setenv("REDIS_CLUSTER_NODES", json.dumps([{"host": HOST, "port": str(nodes[0].port)}]))
        monkeypatch.setenv("REDIS_PASSWORD", PASSWORD)
        assert write(proxy_redis(None)) == "cluster"


def test_sentinels_in_the_environment(proxy_redis, tmp_path, monkeypatch):
    with sentinel_group(tmp_path, sentinel_password=PASSWORD) as (sentinel, primary, _):
        monkeypatch.setenv("REDIS_SENTINEL_NODES", json.dumps([[HOST, sentinel.port]]))
        monkeypatch.setenv("REDIS_SENTINEL_PASSWORD", PASSWORD)
        monkeypatch.setenv("REDIS_SERVICE_NAME", "main")
        assert write(proxy_redis(None)) == "sentinel"
        assert primary.client.get("ours") == "yes"


def test_cloud_sign_in_becomes_a_credential_provider(proxy_redis, monkeypatch):
    monkeypatch.setenv("REDIS_HOST", HOST)
    monkeypatch.setenv("REDIS_GCP_SERVICE_ACCOUNT", "projects/-/serviceAccounts/dummy")
    assert hasattr(proxy_redis(None)["credential_provider"], "get_credentials_async")
