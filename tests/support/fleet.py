"""Turns what tests declare into LiteLLM configs, and runs the proxies. `tests.support.rig` shows the use."""

import json
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from litellm_context_relay.core.processes import free_port, start_proxy
from litellm_context_relay.demo.simulator.control import key_for
from tests.support.redis_servers import RedisServer

ADMIN, ALICE, BOB, CAROL = "sk-test-admin", "sk-test-alice", "sk-test-bob", "sk-test-carol"
KEYS = {ADMIN: {"user_role": "proxy_admin"}, ALICE: {}, BOB: {}, CAROL: {}}
FEWER_COLLECTIONS = {"PYTHONPATH": str(Path(__file__).with_name("proxy_site"))}
ENV = FEWER_COLLECTIONS | {
    "CHATGPT_API_BASE": "{simulator}/backend-api/codex",
    "CHATGPT_AUTH_BASE": "{simulator}",
}
MODELS = {
    "chat": "openai/gpt-4.1",
    "responses": "openai/gpt-5.1",
    "messages": "anthropic/claude-sonnet-4-5",
    "bridge": "openai/responses/gpt-5.1",
}


@dataclass(frozen=True)
class Account:
    """One deployment, and the simulated account behind it."""

    window: int | None = 400_000
    """Declared as `max_input_tokens`, and enforced by the provider."""
    model: str | None = None
    """A key of MODELS or a LiteLLM model. Unset: the combo's `upstream`."""
    params: dict = field(default_factory=dict)
    """More `litellm_params`."""
    info: dict = field(default_factory=dict)
    """More `model_info`."""
    state: dict = field(default_factory=dict)
    """The simulator's settings when the test starts."""
    group: str | None = None
    """Puts it in the model group `COMBO-group`, which LiteLLM routes as stock, and not in the combo."""


@dataclass(frozen=True)
class Combo:
    name: str
    accounts: dict
    upstream: str
    settings: dict
    config: dict
    keys: dict

    def id(self, account):
        return f"{self.name}.{account}"


@dataclass(frozen=True, eq=False)
class ProxySetup:
    """Proxies with a config of their own. All tests that name the same object share them.

    In `config`, `env` and `files`, `{simulator}`, `{folder}` and `{redis_port}` are filled in.
    """

    config: dict = field(default_factory=dict)
    """Merged into the usual config: mappings by key, lists joined, and None removes a key."""
    for_each_combo: dict = field(default_factory=dict)
    """Merged in likewise once for each combo, with `{combo}` filled in."""
    count: int = 1
    redis: bool = True
    """False: the embedded store. True: a redis-server of its own where one is installed, else as False."""
    files: dict = field(default_factory=dict)
    """Written beside the config, such as the module of a guardrail or logger."""
    env: dict = field(default_factory=dict)
    options: tuple = ()
    """More arguments for `litellm`."""
    strategy: str = "router"
    """`router` sets context-relay for the whole router, and `group` only for a routing group of the combos."""

    @property
    def names_redis(self):
        """The proxy itself is given the server's port, so the embedded store cannot stand in."""
        return "{redis_port}" in repr((self.config, self.env, self.files))


ISSUER_PORT = free_port()
SHARED = ProxySetup(env={"CHATGPT_AUTH_BASE": f"http://127.0.0.1:{ISSUER_PORT}"})
"""The proxy of tests that need no config of their own."""
SHARED_PAIR = replace(SHARED, count=2)
"""The same for tests that need two proxies. A proxy spends time on every combo that it has, even one at rest."""


def parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def uses_rig(item):
    """Whether a test needs the rig's proxies."""
    return "rig" in getattr(item, "fixturenames", ()) and not parameters(item).get("fake")


def setup_of(item):
    """The ProxySetup that a test runs on."""
    mark = item.get_closest_marker("proxy")
    return mark.args[0] if mark else SHARED


def merge(base, extra):
    if isinstance(base, list) and isinstance(extra, list):
        return base + extra
    if not isinstance(extra, dict):
        return extra
    base = base if isinstance(base, dict) else {}
    merged = base | {name: merge(base.get(name), value) for name, value in extra.items()}
    return {name: value for name, value in merged.items() if value is not None}


def fill(value, **names):
    """`value` with each `{name}` replaced, in keys too. A string that is just `{name}` takes the value's type."""
    if isinstance(value, dict):
        return {fill(key, **names): fill(item, **names) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [fill(item, **names) for item in value]
    for name, replacement in names.items():
        if isinstance(value, str):
            mark = f"{{{name}}}"
            value = replacement if value == mark else value.replace(mark, str(replacement))
    return value


def deployment(combo, name, account):
    model = account.model or combo.upstream
    model = MODELS.get(model, model)
    base = "{simulator}" if model.startswith("anthropic/") else "{simulator}/v1"
    return {
        "model_name": f"{combo.name}-{account.group}" if account.group else combo.name,
        "litellm_params": merge({"model": model, "api_base": base, "api_key": key_for(combo.id(name))}, account.params),
        "model_info": merge({"id": combo.id(name), "max_input_tokens": account.window}, account.info),
    }


def build_config(setup, combos, redis_url):
    models = {c.name: [fill(deployment(c, *pair), combo=c.name) for pair in c.accounts.items()] for c in combos}
    relayed = [name for name, group in models.items() if any(model["model_name"] == name for model in group)]
    stock = sorted({model["model_name"] for group in models.values() for model in group} - set(relayed))
    if setup.strategy == "router":
        groups = [{"group_name": "stock", "models": stock, "routing_strategy": "simple-shuffle"}] if stock else None
        router = {"routing_strategy": "context-relay", "routing_groups": groups}
    else:
        router = {"routing_groups": [{"group_name": "relayed", "models": relayed, "routing_strategy": "context-relay"}]}
    overrides = {combo.name: fill(combo.settings, combo=combo.name) for combo in combos if combo.settings}
    config = {
        "model_list": [model for group in models.values() for model in group],
        "router_settings": router,
        "litellm_settings": {"callbacks": ["litellm_context_relay.handler"]},
        "callback_settings": {"context_relay": {"redis_url": redis_url, "combos": overrides or None}},
        "general_settings": {"master_key": "sk-test-master-0123456789abcdef0123456789", "custom_auth": "auth.check"},
    }
    config = merge({}, config)
    for combo in combos:
        config = merge(config, fill(combo.config, combo=combo.name))
        config = merge(config, fill(setup.for_each_combo, combo=combo.name))
    return merge(config, setup.config)


class Fleet:
    """The proxies of one ProxySetup, and their Redis (None on the embedded store, which has one proxy)."""

    def __init__(self, setup, combos, simulator_url, folder):
        self.setup, self.folder = setup, Path(folder)
        self._stack = ExitStack()
        self.redis = None
        if setup.redis and shutil.which("redis-server"):
            self.redis = self._stack.enter_context(RedisServer(folder))
        names = {"simulator": simulator_url, "folder": str(folder), "redis_port": self.redis and self.redis.port}
        self.config = fill(build_config(setup, combos, self.redis and self.redis.url), **names)
        self._env = fill(ENV | setup.env, **names)
        keys = KEYS | {key: fields for c in combos for key, fields in fill(c.keys, combo=c.name).items()}
        files = {"keys.json": json.dumps(keys), "auth.py": Path(__file__).with_name("auth.py").read_text()}
        for name, text in (files | fill(setup.files, **names)).items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(text)
        self.proxies = [self.start_proxy() for _ in range(setup.count if self.redis else 1)]

    def start_proxy(self):
        """One more proxy on the same config and store. Call its `wait`."""
        return self._stack.enter_context(start_proxy(self.folder, self.config, *self.setup.options, env=self._env))

    def stop(self):
        self._stack.close()
