"""What the rest of the proxy layer may ask of a Router, and of a call that has reached one."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from litellm_context_relay.core.records import Json

Watcher = Callable[[object, float, Exception | None], Awaitable[None]]
"""Hears of each attempt that LiteLLM makes: the deployment's id, when it began, and its error if it failed."""


@dataclass(frozen=True, slots=True)
class Hooks:
    built: Callable[["Router"], None]
    enter: Callable[["Entry"], Awaitable[Any]]
    """Gets every call, and every fallback that leads to a combo."""


class Router(ABC):
    """A view of one of LiteLLM's Routers. It holds no state, so one is made wherever it is needed."""

    def __init__(self, router: Any) -> None:
        self.core = getattr(router, "_core", router)
        """From 1.109 on, `litellm.Router` is a front for this object."""

    @staticmethod
    @abstractmethod
    def install(hooks: Hooks) -> None:
        """Call before a Router is built."""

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
    def fallback_list(self, name: str) -> Any: ...

    @abstractmethod
    async def allowed_for_chat(self, kwargs: Json) -> list[Json]:
        """As `Entry.allowed`, for a chat call that has yet to be made."""


class Entry(ABC):
    """A call that has reached the Router, before any deployment is picked."""

    router: Router
    kwargs: Json
    name: str
    """That of the LiteLLM function that will serve it, such as `aresponses`."""
    metadata_field: str
    """Where the proxy's metadata is. On Responses and Messages, `metadata` is the client's own."""

    @abstractmethod
    async def allowed(self) -> list[Json]:
        """The deployments that the operator's rules allow, whatever their order, cooldown, window or affinity.

        Empty, or one of LiteLLM's errors, where LiteLLM has to route or refuse the request itself.
        """

    @abstractmethod
    async def send(self, kwargs: Json) -> Any:
        """Goes on as stock, or as the current `attempt.Attempt` says."""

    @abstractmethod
    async def send_watched(self, watcher: Watcher) -> Any: ...

    @abstractmethod
    async def fall_back(self, error: Exception, lists: Json) -> Any:
        """Walks these fallback lists, and no more of the group itself. Raises if none answers."""
