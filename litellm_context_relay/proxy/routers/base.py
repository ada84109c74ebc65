"""The view of a Router that both adapters give to the rest of the proxy layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from litellm_context_relay.core.records import Json


class Router(ABC):
    """A view of one of LiteLLM's Routers. It holds no state, so one is made wherever it is needed."""

    public: Any
    """What LiteLLM's own functions take as `llm_router`."""
    cache: Any
    deployments: Sequence[Json]
    """The model list. A deployment stays the same object until it is changed."""
    positions: Mapping[str, int]
    """Where each deployment is in the model list, by id."""
    groups: Mapping[str, Sequence[int]]
    """The positions of each model group's deployments."""
    routing_groups: Mapping[str, Any]
    team_groups: Collection[str]
    """The public names of teams' own deployments."""

    def __init__(self, router: Any) -> None:
        self.core = getattr(router, "_core", router)
        """The object that does the routing. From 1.109 on, `litellm.Router` only forwards to it."""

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


def from_core(read: Callable[[Any], object]) -> Any:
    """An attribute of a view, which is read from the Router's core on each use."""
    return property(lambda view: read(view.core))
