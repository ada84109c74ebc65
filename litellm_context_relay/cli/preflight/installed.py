"""What the installed LiteLLM knows, read from its files, because importing it takes seconds."""

import json
import os
import re
import subprocess
import sys
from functools import cached_property
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from dotenv import dotenv_values

from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.processes import OFFLINE
from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import releases

_TRY_THE_PLUGIN = """
import litellm_context_relay
from litellm_context_relay.core.errors import ConfigError
try:
    litellm_context_relay.handler
except ConfigError as error:
    raise SystemExit(str(error))
"""


class InstalledLiteLLM:
    """The providers, routing strategies and model catalogue of the LiteLLM beside this command."""

    def __init__(self) -> None:
        spec = find_spec("litellm")
        if spec is None or spec.origin is None:
            raise ConfigError("LiteLLM is not installed beside this command")
        self._folder = Path(spec.origin).parent

    def check_release(self) -> None:
        """Raises ConfigError if the proxy would refuse this release.

        Only loading the plugin can tell for one that has not been tested. That takes seconds, in a child process.
        """
        version = metadata.version("litellm")
        if releases.is_known_unsupported(version):
            raise releases.unsupported("it is too old")
        if ".".join(version.split(".")[:2]) in re.findall(r"\d+\.\d+", releases.SUPPORTED):
            return
        command = [sys.executable, "-P", "-c", _TRY_THE_PLUGIN]
        loaded = subprocess.run(command, env=os.environ | OFFLINE, capture_output=True, text=True, errors="replace")
        if loaded.returncode:
            why = loaded.stderr.strip().rpartition("\n")[2]
            raise (
                ConfigError(why) if releases.SUPPORTED in why else releases.unsupported(f"loading it failed with {why}")
            )

    @cached_property
    def catalogue(self) -> dict[str, Json]:
        return dict(json.loads((self._folder / "model_prices_and_context_window_backup.json").read_bytes()))

    @cached_property
    def providers(self) -> frozenset[str]:
        listed = self._folder / "llms" / "openai_like" / "providers.json"
        return self._enum("types/utils.py", "LlmProviders").union(json.loads(listed.read_bytes()))

    @cached_property
    def strategies(self) -> frozenset[str]:
        return self._enum("types/router.py", "RoutingStrategy") | {"simple-shuffle", "lar1"}

    def _enum(self, module: str, name: str) -> frozenset[str]:
        source = (self._folder / module).read_text(encoding="utf-8")
        body = re.split(r"\n(?=\S)", source.partition(f"\nclass {name}(")[2], maxsplit=1)[0]
        return frozenset(re.findall(r'^ +\w+ = \(?\s*"([^"]+)"', body, re.MULTILINE))

    def provider_of(self, params: Json) -> str:
        """The provider that LiteLLM would call for these `litellm_params`, or an empty string if it is not known."""
        model = str(params.get("model"))
        prefix = model.partition("/")[0]
        if named := params.get("custom_llm_provider") or (prefix in self.providers and prefix):
            return str(named)
        family = str(self.catalogue.get(model, {}).get("litellm_provider", ""))
        return max((provider for provider in self.providers if family.startswith(provider)), key=len, default="")

    def environment(self) -> dict[str, str]:
        """Ours, over the `.env` file that LiteLLM loads: the first one above its own folder."""
        if os.environ.get("LITELLM_MODE", "DEV") != "DEV":
            return dict(os.environ)
        file = next((file for folder in self._folder.parents if os.path.isfile(file := folder / ".env")), None)
        try:
            loaded = dotenv_values(file) if file else {}
        except (OSError, UnicodeDecodeError):
            raise ConfigError(f"{file}, which LiteLLM loads, cannot be read as UTF-8") from None
        return {name: value for name, value in loaded.items() if value is not None} | dict(os.environ)
