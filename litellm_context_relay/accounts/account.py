"""A LiteLLM deployment, read once into the facts that routing needs."""

import ipaddress
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from litellm_context_relay.accounts.prices import Prices, read_prices
from litellm_context_relay.config.account import AccountSettings, DeclaredQuota, read_account_settings
from litellm_context_relay.config.names import find_section
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.numbers import finite_number, number
from litellm_context_relay.core.records import Json

# What a request can need, and the flags of LiteLLM's model map that speak of it.
_FLAGS = {
    "tools": ("supports_function_calling",),
    "images": ("supports_vision", "supports_image_input"),
    "files": ("supports_pdf_input",),
    "audio": ("supports_audio_input",),
    "schema": ("supports_response_schema",),
    "reasoning": ("supports_reasoning",),
}
# Each row is one way to sign in, and needs all of its parameters.
_CREDENTIALS = (
    ("api_key",),
    ("azure_ad_token",),
    ("client_secret",),
    ("aws_access_key_id", "aws_secret_access_key"),
    ("vertex_credentials",),
)
_LOCAL_SERVERS = frozenset(
    {"ollama", "ollama_chat", "hosted_vllm", "vllm", "lm_studio", "llamafile", "docker_model_runner", "lemonade"}
)
CREDENTIAL_PARAMS = tuple(name for way in _CREDENTIALS for name in way)
_MADE_UP_ID = re.compile(r"[0-9a-f]{64}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
"""What LiteLLM gives a deployment that has no `model_info.id`: in a config file, and in its database."""


@dataclass(frozen=True, slots=True)
class Account:
    """One deployment of a combo. It holds no credential."""

    id: str
    group: str
    provider: str
    model: str
    """As in `litellm_params.model`, with any provider prefix."""
    order: float = math.inf
    position: int = 0
    """Ranks accounts of equal `order`: first those of the config file, then the database's, oldest first."""
    weight: float | None = None
    window: int | None = None
    window_declared: bool = False
    """The operator set the window. One from LiteLLM's catalogue may be out of date."""
    shared_window: bool = False
    """It runs on a local server, where the answer must fit into the same window as the request."""
    max_output: int | None = None
    has_credentials: bool = True
    lacks: frozenset[str] = frozenset()
    declared_lacks: frozenset[str] = frozenset()
    """The part of `lacks` that the operator has stated. The rest is from the catalogue."""
    mode: str | None = None
    json_schema: bool = False
    """The model is known to take a JSON schema for its answer."""
    api_base: str | None = field(default=None, repr=False)
    chat_bridge: bool = False
    """The operator has LiteLLM send every request to it as a chat completion."""
    paused: bool = False
    """An admin has paused it in LiteLLM, which then sends it nothing."""
    over_budget_until: float | None = None
    """A budget of LiteLLM's own has taken it out. Set only for `status`, since LiteLLM then offers it to no request."""
    settings: AccountSettings = field(default_factory=AccountSettings)
    prices: Prices = field(default_factory=Prices, repr=False)
    problem: str | None = None
    """What is wrong with its own settings. It then serves nobody."""

    @property
    def model_name(self) -> str:
        """The model without any prefix, which is the same whoever serves it."""
        return self.model.rpartition("/")[2]

    @property
    def label(self) -> str:
        """Its name for people: the id, or the model and the start of an id that LiteLLM made up."""
        return f"{self.model} ({self.id[:8]})" if _MADE_UP_ID.fullmatch(self.id) else self.id


@dataclass(frozen=True, slots=True)
class Route:
    """An account, as one request reaches it."""

    account: Account
    signed_in: bool = True
    credential: str | None = None
    """A digest of the caller's own provider credential. What it learns is not the shared account's."""
    wildcard: bool = False
    """The deployment serves any model that matches a pattern, and `account.model` is the one asked for."""
    fingerprint: str = ""
    """A short digest of the account's credential. A cooldown that an earlier credential earned no longer holds."""

    @property
    def name(self) -> str:
        """Under which what is learned of it is stored. Under a wildcard, each model has a record of its own."""
        by_model = self.wildcard and "*" not in self.account.model
        return f"{self.shared_name}~{self.account.model}" if by_model else self.shared_name

    @property
    def shared_name(self) -> str:
        """The name without the model, by which `status` and `reset` know a wildcard account."""
        return f"{self.account.id}@{self.credential}" if self.credential else self.account.id

    @property
    def declared(self) -> tuple[DeclaredQuota, ...]:
        return () if self.credential else self.account.settings.quota


def read_account(
    deployment: Json, position: int, provider: str, catalogue: Json | None, *, key_unset: bool = False
) -> Account:
    """Raises ConfigError for a mistyped setting. `catalogue` is the model's entry in LiteLLM's model map.

    The Router drops parameters that are None, so its copy of a deployment cannot show an unset key.
    For such a copy, pass what `has_unset_key` said of the parameters that the Router was given.
    """
    params, info, known = deployment.get("litellm_params") or {}, deployment.get("model_info") or {}, catalogue or {}
    group = group_of(deployment)
    account_id = f"{group}#{position + 1}" if info.get("id") is None else str(info["id"])
    declared, order = _tokens(info.get("max_input_tokens")), finite_number(params.get("order"))
    weights = (number(source.get(name)) for name in ("weight", "rpm", "tpm") for source in (params, deployment, info))
    # A model of the same name at another provider has other prices.
    prices = read_prices(info | params, known if str(known.get("litellm_provider")).startswith(provider) else {})
    account = Account(
        id=account_id,
        group=group,
        provider=provider,
        model=str(params.get("model")),
        order=math.inf if order is None else order,
        position=position,
        weight=next((weight for weight in weights if weight is not None), None),
        window=declared or _tokens(known.get("max_input_tokens")),
        window_declared=declared is not None,
        shared_window=provider in _LOCAL_SERVERS or (not known and _is_private(params.get("api_base"))),
        max_output=_tokens(info.get("max_output_tokens")) or _tokens(known.get("max_output_tokens")),
        # chatgpt/ signs in with a token file and ignores any key.
        has_credentials=provider == "chatgpt" or not (key_unset or has_unset_key(params)),
        lacks=frozenset(need for need in _FLAGS if _supports(need, info, known) is False),
        declared_lacks=frozenset(need for need in _FLAGS if _supports(need, info, {}) is False),
        mode=info.get("mode") or known.get("mode"),
        json_schema=provider != "chatgpt" and _supports("schema", info, known) is True,
        api_base=params.get("api_base") or None,
        chat_bridge=params.get("use_chat_completions_api") is True or "/chat_completions/" in str(params.get("model")),
        paused=info.get("blocked") is True,
        prices=prices,
    )
    return replace(account, settings=_settings(info, account))


def group_of(deployment: Json) -> str:
    """The name by which callers ask for a deployment. LiteLLM keeps a team's own under an internal `model_name`."""
    info = deployment.get("model_info") or {}
    return str((info.get("team_id") and info.get("team_public_model_name")) or deployment.get("model_name"))


def has_unset_key(params: Mapping[str, object]) -> bool:
    """Whether `litellm_params` declares credentials and none of them is whole. Declaring none is not lacking them."""
    declared = [[params[name] for name in way if name in params] for way in _CREDENTIALS]
    whole = [all(value is not None and str(value).strip() for value in way) for way in declared if way]
    return bool(whole) and not any(whole)


def _settings(info: Json, account: Account) -> AccountSettings:
    where, provider = f"account {account.id}: model_info", account.provider
    settings = read_account_settings(find_section(info, where), f"{where}.context_relay")
    if settings.token_dir and provider != "chatgpt":
        raise ConfigError(f"{where}.context_relay.token_dir is for chatgpt/ models only, and this is {provider}/")
    # Under a wildcard, the model of each request is checked.
    if any(quota.unit == "dollars" for quota in settings.quota) and not (account.prices.table or "*" in account.model):
        raise ConfigError(
            f"{where}.context_relay.quota is in dollars, but LiteLLM has no price for {account.model}; "
            "set input_cost_per_token and output_cost_per_token in its litellm_params"
        )
    return settings


def _is_private(url: object) -> bool:
    """Whether an address is on this machine or its own network, by its text alone."""
    try:
        host = urlsplit(str(url or "")).hostname or ""
    except ValueError:
        return False
    try:
        return not ipaddress.ip_address(host).is_global
    except ValueError:
        return bool(host) and ("." not in host or host.endswith((".local", ".internal", ".lan", ".localhost")))


def _supports(need: str, info: Json, known: Json) -> bool | None:
    flags = (source.get(flag) for source in (info, known) for flag in _FLAGS[need])
    return next((flag for flag in flags if isinstance(flag, bool)), None)


def _tokens(value: object) -> int | None:
    return int(number(value) or 0) or None
