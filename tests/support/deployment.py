"""A proxy that had a life before the plugin: guardrails, a cache, tags, budgets, a logger, a login and a Redis."""

import json
from pathlib import Path

from tests.support.fleet import ProxySetup
from tests.support.issuer import login_record
from tests.support.rig import eventually


def guardrail(name, kind, mode):
    """It runs where a request or a deployment names it."""
    return {"guardrail_name": name, "litellm_params": {"guardrail": f"operator_code.{kind}", "mode": mode}}


AFFINITIES = ["session_affinity", "responses_api_deployment_check", "encrypted_content_affinity", "prompt_caching"]
ESTABLISHED = ProxySetup(
    files={
        "operator_code.py": Path(__file__).with_name("operator_code.py").read_text(),
        "default/auth.json": json.dumps(login_record("default", life=86400)),
    },
    env={"CHATGPT_TOKEN_DIR": "{folder}/default"},
    config={
        "guardrails": [
            guardrail("secret", "Mask", "pre_call"),
            guardrail("said", "Mask", "post_call"),
            guardrail("pre", "Block", "pre_call"),
            guardrail("during", "Block", "during_call"),
            guardrail("post", "Block", "post_call"),
        ],
        "litellm_settings": {
            "callbacks": ["operator_code.accountant", "prometheus"],
            "cache": True,
            "cache_params": {"type": "redis", "host": "127.0.0.1", "port": "{redis_port}"},
            "enable_post_custom_auth_checks": True,
        },
        "router_settings": {
            "enable_pre_call_checks": True,
            "enable_tag_filtering": True,
            "optional_pre_call_checks": AFFINITIES,
            "provider_budget_config": {"deepseek": {"budget_limit": 1e-9, "time_period": "1d"}},
        },
        "general_settings": {"custom_auth_run_common_checks": True},
        "callback_settings": {"context_relay": {"redis_url": None}},
    },
)
UNCACHED = {"cache": {"no-cache": True, "no-store": True}}


def payloads(rig, count=0):
    """The log payloads of this combo's successful calls, once there are `count` of them."""

    def read():
        path = rig.fleet.folder / "payloads.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        found = [json.loads(line) for line in lines if rig.name in line]
        return [found] if len(found) >= count else None

    return eventually(read)[0]


def contents(client, key):
    """A Redis key's value, whatever its type."""
    read = {
        "string": client.get,
        "hash": client.hgetall,
        "list": lambda name: client.lrange(name, 0, -1),
        "zset": lambda name: dict(client.zrange(name, 0, -1, withscores=True)),
        "none": lambda name: None,
    }
    return read[client.type(key)](key)


def stored(*clients):
    """All of the plugin's keys on these servers, with their values."""
    return {key: contents(c, key) for c in clients for key in c.scan_iter("context_relay:*", count=10_000)}


def kinds(keys):
    return {key.split(":")[1] for key in keys}


def second_combo(*names, window=400_000, ordered=False):
    """The combo `COMBO-next`, on the chat API. If `ordered`, LiteLLM's own routing prefers the first account too."""
    params = {"model": "openai/gpt-4.1", "api_base": "{simulator}/v1"}
    return [
        {
            "model_name": "{combo}-next",
            "litellm_params": params | {"api_key": "sk-sim-{combo}." + name} | ({"order": order} if ordered else {}),
            "model_info": {"id": "{combo}." + name, "max_input_tokens": window},
        }
        for order, name in enumerate(names, 1)
    ]
