"""The interface that both Routers' adapters give to the rest of the proxy layer."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.calling.attempt import AttemptWatcher


class Router(ABC):
    """A view of one of LiteLLM's Routers. It holds no state, so one is made wherever it is needed."""

    def __init__(self, router: Any) -> None:
        self.core = getattr(router, "_core", router)
        """The object that does the routing. From 1.109 on, `litellm.Router` only forwards to it."""

    @property
    @abstractmethod
    def public(self) -> Any:
        """What LiteLLM's own functions take as `llm_router`."""

    @property
    @abstractmethod
    def cache(self) -> Any: ...

    @property
    @abstractmethod
    def deployments(self) -> Sequence[Json]:
        """The model list. A deployment stays the same object until it is changed."""

    @property
    @abstractmethod
    def positions(self) -> Mapping[str, int]:
        """Where each deployment is in the model list, by id."""

    @property
    @abstractmethod
    def groups(self) -> Mapping[str, Sequence[int]]:
        """The positions of each model group's deployments."""

    @property
    @abstractmethod
    def routing_groups(self) -> Mapping[str, Any]: ...

    @property
    @abstractmethod
    def team_groups(self) -> Collection[str]:
        """The public names of teams' own deployments."""

    @abstractmethod
    def members(self, name: str) -> Sequence[Json]:
        """The deployments behind a name of any kind."""

    @abstractmethod
    def alias_target(self, name: str) -> str | None: ...

    @abstractmethod
    def wildcard_matches(self, name: str) -> Sequence[Json]: ...

    @abstractmethod
    def takes_override(self, strategy: object) -> bool:
        """Whether LiteLLM lets a request name this strategy."""

    @abstractmethod
    def setting(self, name: str) -> Any:
        """One of the Router's settings, such as `fallbacks` or `stream_timeout`."""

    @abstractmethod
    async def allowed_for_chat(self, kwargs: Json) -> list[Json]:
        """As `RouterCall.allowed`, for a chat call that has yet to be made."""


class RouterCall(ABC):
    """A call that has reached the Router, before any deployment is picked."""

    router: Router
    kwargs: Json
    name: str
    """The name of the LiteLLM function that will serve it, such as `aresponses`."""
    metadata_field: str
    """Where the proxy's metadata is. On Responses and Messages, `metadata` is the client's own."""

    @abstractmethod
    async def allowed(self) -> list[Json]:
        """The deployments that the operator's rules allow, whatever their order, cooldown, window or affinity.

        Empty, or one of LiteLLM's errors, where LiteLLM has to route or refuse the request itself.
        """

    @abstractmethod
    async def send(self, kwargs: Json) -> Any:
        """Hands the call to LiteLLM, which routes it as stock unless an `AttemptState` pins a deployment."""

    async def send_watched(self, watcher: AttemptWatcher) -> Any:
        """As `send`, and tells `watcher` of each attempt. The Rust core's patches find it in the `AttemptState`."""
        return await self.send(self.kwargs)

    @abstractmethod
    async def fall_back(self, error: Exception, lists: Json) -> Any:
        """Tries the groups on these fallback lists, but not the call's own group. Raises if none answers."""
