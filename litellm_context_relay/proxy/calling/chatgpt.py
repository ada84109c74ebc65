"""Several `chatgpt/` logins in one proxy. Stock LiteLLM has one, and refreshes it on the event loop.

LiteLLM's `Authenticator` is made to answer from a context variable, which each upstream call binds to its own
account's tokens. Where nothing is bound, it behaves as stock.
"""

import contextlib
import functools
import os
from collections.abc import AsyncIterator, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import litellm
from litellm.integrations.custom_logger import CustomLogger
from litellm.llms.chatgpt import authenticator, common_utils

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.config.account import read_account_settings
from litellm_context_relay.config.names import find_section
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json, Quota
from litellm_context_relay.providers.chatgpt.files import OAuthTokens, default_token_file, token_file
from litellm_context_relay.providers.chatgpt.issuer import DeadLogin, Issuer, LoginFailed
from litellm_context_relay.providers.chatgpt.login import Login
from litellm_context_relay.providers.chatgpt.quota import read_usage
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.state import set_for_now

T = TypeVar("T")

PROVIDER = "chatgpt"
# LiteLLM asks for a token even to look up a provider's name. With none, it would fall back on OPENAI_API_KEY.
_NO_TOKENS = OAuthTokens("not-signed-in", None, None, None, 0.0)


@dataclass(frozen=True, slots=True)
class _Binding:
    """The login for the call under way."""

    tokens: OAuthTokens | None
    """None for a deployment that has no login of its own, and so gets LiteLLM's default one."""
    account: str | None = None
    """Set where the relay has signed in, for an attempt of its own."""


_bound: ContextVar[_Binding | None] = ContextVar("context_relay_login", default=None)
_own_logins: dict[str, Login] = {}  # by deployment id


def alive(account: Account) -> bool:
    return account.provider != PROVIDER or login_of(account).alive()


@contextlib.asynccontextmanager
async def signed_in(account: Account) -> AsyncIterator[None]:
    """Binds the account's tokens for one upstream call. Raises DeadLogin, or a 503 if a refresh fails just now."""
    if account.provider != PROVIDER:
        yield
        return
    login, request = login_of(account), state.request()
    tokens = request.sent_tokens[account.id] = await _fresh_tokens(login, account.model)
    try:
        with set_for_now(_bound, _Binding(tokens, account.id)):
            yield
    except Exception as error:
        if getattr(error, "status_code", None) == 401 and tokens in request.renewed_tokens:
            await login.refused(tokens)
        raise


async def refresh_after_401(account: Account) -> bool:
    """Whether there are new tokens to try. A 401 for those too, in the same request, marks the login dead."""
    if account.provider != PROVIDER:
        return False
    login, request = login_of(account), state.request()
    try:
        refused = request.sent_tokens.get(account.id) or await login.tokens()
        if refused in request.renewed_tokens:
            await login.refused(refused)
            return False
        request.renewed_tokens.add(await login.replace(refused))
    except (DeadLogin, LoginFailed):
        return False
    return True


async def fetch_usage(account: Account) -> Quota | None:
    if account.provider != PROVIDER:
        return None
    try:
        tokens = await login_of(account).tokens()
    except (DeadLogin, LoginFailed):
        return None
    headers = common_utils.get_chatgpt_default_headers(tokens.access, tokens.account_id)
    api_base = authenticator.Authenticator().get_api_base()
    return await read_usage(api_base, headers | {"accept": "application/json"}, account.model)


def callers_token(request: Json) -> str | None:
    """The ChatGPT token that the caller forwards, which LiteLLM sends in place of the account's from 1.109 on."""
    find = getattr(common_utils, "get_chatgpt_request_credential", None)
    credential = find(request) if find else None
    return credential.access_token if credential else None


def login_of(account: Account) -> Login:
    return _own_logins.get(account.id) or _default_login()


@functools.cache
def _default_login() -> Login:
    return _login_at(default_token_file())


@functools.cache
def _login_at(path: Path) -> Login:
    return Login(path, Issuer(authenticator.CHATGPT_OAUTH_TOKEN_URL.removesuffix("/oauth/token")))


async def _fresh_tokens(login: Login, model: str) -> OAuthTokens:
    try:
        return await login.tokens()
    except LoginFailed as failure:
        message = f"The ChatGPT login was not refreshed: {failure}"
    raise litellm.ServiceUnavailableError(message=message, llm_provider=PROVIDER, model=model)


def _is_chatgpt(params: Any) -> bool:
    return str(params.get("model")).startswith(f"{PROVIDER}/") or params.get("custom_llm_provider") == PROVIDER


def _bound_tokens() -> OAuthTokens | None:
    return binding.tokens if (binding := _bound.get()) else None


async def _bind_outside_the_relay(deployment: str | None, model: str) -> None:
    """Binds a login for a call that is not ours: observe mode, a plain group, a health check, a deployment id."""
    if (binding := _bound.get()) and deployment in (None, binding.account):
        return
    _bound.set(_Binding(None))  # a fallback must not inherit the last attempt's login
    if login := _own_logins.get(deployment or ""):
        try:
            _bound.set(_Binding(await _fresh_tokens(login, model)))
        except DeadLogin as dead:
            raise litellm.AuthenticationError(message=str(dead), llm_provider=PROVIDER, model=model) from None


class _LoginBinder(CustomLogger):  # type: ignore[misc]
    async def async_pre_call_deployment_hook(self, kwargs: Json, call_type: object) -> Json | None:
        # Another provider's call, such as a semantic cache's embedding, can come in the middle of ours.
        if not _is_chatgpt(kwargs):
            return None
        info = kwargs.get("model_info") or {}
        await _bind_outside_the_relay(info.get("original_model_id") or info.get("id"), str(kwargs.get("model")))
        # From 1.109 on, LiteLLM would send a key in the place of the login's token.
        return kwargs | {"api_key": None} if _bound_tokens() and kwargs.get("api_key") else None


def add_deployment(stock: Callable[..., T], router: object, deployment: Any, *args: Any, **kwargs: Any) -> T:
    """Keeps a `chatgpt/` deployment that has its own login. Stock drops it unless the default login works."""
    params, info = deployment.litellm_params, deployment.model_info
    _own_logins.pop(info.id, None)
    if not _is_chatgpt(params):
        return stock(router, deployment, *args, **kwargs)
    if not any(isinstance(callback, _LoginBinder) for callback in litellm.callbacks):
        litellm.callbacks.append(_LoginBinder())
    tokens: OAuthTokens | None = _NO_TOKENS
    # With a mistake in its settings it stays too, so that reading it as an account reports the mistake.
    with contextlib.suppress(ConfigError):
        if token_dir := read_account_settings(find_section(info.model_dump())).token_dir:
            _own_logins[info.id] = _login_at(token_file(token_dir))
        elif file := params.get("chatgpt_auth_file"):  # LiteLLM's own setting, from 1.109 on
            _own_logins[info.id] = _login_at(Path(os.path.abspath(os.path.expanduser(file))))
        else:
            tokens = None
    with set_for_now(_bound, _Binding(tokens)):
        return stock(router, deployment, *args, **kwargs)


async def sign_in_for_health_check(stock: Callable[..., Any], model: Json, *args: Any, **kwargs: Any) -> Any:
    with set_for_now(_bound, None):
        await _bind_outside_the_relay((model.get("model_info") or {}).get("id"), str(model.get("model_name")))
        return await stock(model, *args, **kwargs)


def look_up_without_login(stock: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Lets LiteLLM look the provider up outside a call, without needing or refreshing the default login."""
    with set_for_now(_bound, _bound.get() or _Binding(_NO_TOKENS if _own_logins else None)):
        return stock(*args, **kwargs)


def fit_request_to_back_end(stock: Callable[..., Json], *args: Any, **kwargs: Any) -> Json:
    """Drops the output limit and turns `system` items into `developer` items, since the back end refuses both."""
    request = stock(*args, **kwargs)
    if _bound_tokens() is None:
        return request
    request.pop("max_output_tokens", None)
    if isinstance(request.get("input"), list):
        request["input"] = [
            item | {"role": "developer"} if isinstance(item, dict) and item.get("role") == "system" else item
            for item in request["input"]
        ]
    return request


class _NormalisedStream(litellm.CustomStreamWrapper):  # type: ignore[misc]
    """Mends the back end's tool-call chunks with stock's normaliser, which returns None for one to drop."""

    normalise: Callable[[Any], Any]

    async def __anext__(self) -> Any:
        while True:
            if (chunk := self.normalise(await super().__anext__())) is not None:
                return chunk


def keep_stream_type(stock: Callable[[object, Any], Any], config: object, stream: Any) -> Any:
    """Keeps a chat stream recognisable. Stock hides it in a normaliser, which the Router takes for no stream."""
    normaliser, binding = stock(config, stream), _bound.get()
    if not (binding and binding.account) or type(stream) is not litellm.CustomStreamWrapper:
        return normaliser
    stream.__class__, stream.normalise = _NormalisedStream, normaliser._normalize
    return stream


def bound_access_token(stock: Callable[[object], str], self: object) -> str:
    tokens = _bound_tokens()
    return tokens.access if tokens else stock(self)


def bound_account_id(stock: Callable[..., str | None], self: object, *args: Any) -> str | None:
    """The bound login's account id. From 1.109 on, LiteLLM may pass the access token that it asks about."""
    tokens = _bound_tokens()
    return tokens.account_id if tokens else stock(self, *args)


def allow_read_only_home(stock: Callable[[object], None], self: object) -> None:
    """Tolerates a default token directory that cannot be made, where accounts have logins of their own."""
    with contextlib.suppress(*((OSError,) if _own_logins else ())):
        stock(self)
