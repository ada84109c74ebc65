"""Which LiteLLM releases the plugin supports, and how they differ. Importing this does not import LiteLLM."""

import re
from importlib import metadata
from importlib.util import find_spec

from litellm_context_relay.core.errors import ConfigError

SUPPORTED = "1.108 to 1.115"

_OLDEST = (1, 108)
_PYTHON_CORE = "litellm.router_python_core"
"""Where 1.109 moved the Python Router to."""
_RENAMED_IN_PYTHON_CORE = frozenset({"update_settings", "get_settings", "async_get_available_deployment"})


def unsupported(why: str) -> ConfigError:
    """The error that stops the proxy's start on a release that lacks something we rely on."""
    return ConfigError(
        f"context-relay cannot run on LiteLLM {metadata.version('litellm')}: {why}. "
        f"It works with LiteLLM {SUPPORTED}: install one of those, or a newer litellm-context-relay."
    )


def is_known_unsupported(version: str) -> bool:
    """Whether the proxy is sure to refuse this release. Of a newer one, only the check at its start can tell."""
    return tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST


def has_rust_router() -> bool:
    return find_spec("litellm.router_rust") is not None


def routing_groups_module() -> str:
    older = "litellm.router_utils.routing_groups"
    return older if find_spec(older) else "litellm.litellm_core_utils.routing_groups"


def python_router() -> tuple[str, str]:
    """The module and the class of the Router that is written in Python."""
    return (_PYTHON_CORE, "PythonCore") if find_spec(_PYTHON_CORE) else ("litellm.router", "Router")


def python_router_method(name: str) -> str:
    """The name under which the Python Router calls one of its own public methods."""
    return f"_core_{name}" if name in _RENAMED_IN_PYTHON_CORE and find_spec(_PYTHON_CORE) else name
