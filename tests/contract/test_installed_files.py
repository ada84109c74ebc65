"""What the commands know of LiteLLM without importing it must be what LiteLLM itself says."""

import asyncio
from importlib import import_module

import litellm
import pytest
from litellm.llms.chatgpt import common_utils
from litellm.llms.chatgpt.authenticator import Authenticator
from litellm.proxy.proxy_server import ProxyConfig

from litellm_context_relay.cli.preflight.config_file import read_config, resolve
from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.cli.preflight.installed import InstalledLiteLLM
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.providers.chatgpt import issuer
from litellm_context_relay.providers.chatgpt.files import default_token_file
from litellm_context_relay.proxy.releases import routing_groups_module

TEXT = "include: [more.yaml]\nlist: [os.environ/SET, {a: os.environ/SET}]\nmap:\n  b: os.environ/UNSET\nlost: {c: 1}\n"
FILES = {
    "plain": TEXT.encode(),
    "bom and crlf": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "curly quotes": TEXT.replace("1", "\u201c1\u201d").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "windows-1252": ("# \u00e9\n" + TEXT).encode("cp1252"),
    "tab": TEXT.replace("  b", "\tb").encode(),
    "empty": b"",
}


def test_provider_and_strategy_names():
    installed = InstalledLiteLLM()
    assert {getattr(name, "value", name) for name in litellm.provider_list} <= installed.providers
    assert installed.strategies == set(import_module(routing_groups_module()).VALID_ROUTING_STRATEGIES) - {
        "context-relay"
    }


def test_the_sign_in_service_and_the_default_login(tmp_path, monkeypatch):
    assert (common_utils.CHATGPT_AUTH_BASE, common_utils.CHATGPT_CLIENT_ID) == (issuer.AUTH_BASE, issuer.CLIENT_ID)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert str(default_token_file()) == Authenticator().auth_file


@pytest.mark.parametrize("name", FILES)
def test_a_config_file_is_read_or_refused_as_the_proxy_does(name, tmp_path, monkeypatch):
    path = tmp_path / "config.yaml"
    path.write_bytes(FILES[name])
    (tmp_path / "more.yaml").write_text("list: [2]\nlost: {d: 2}\n")
    monkeypatch.setenv("SET", "True")
    monkeypatch.setattr("litellm.proxy.proxy_server.user_config_file_path", None)
    proxy = ProxyConfig()
    try:
        theirs = proxy._check_for_os_environ_vars(asyncio.run(proxy._get_config_from_file(str(path))))
    except Exception:  # it raises a bare one for an empty file
        with pytest.raises(ConfigError):
            read_config(path, Findings())
    else:
        assert resolve(read_config(path, Findings()), {"SET": "True"}) == theirs
