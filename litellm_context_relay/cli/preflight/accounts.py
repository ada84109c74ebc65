"""The `model_list` of a config, read into accounts, and what is amiss with each."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from litellm_context_relay.accounts.account import Account, read_account
from litellm_context_relay.accounts.prices import catalogue_entry
from litellm_context_relay.cli.preflight.config_file import FROM_ENVIRONMENT, part
from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.cli.preflight.installed import InstalledLiteLLM
from litellm_context_relay.cli.preflight.provider_gaps import provider_gaps
from litellm_context_relay.config import DeclaredQuota, find_section
from litellm_context_relay.config.names import nearest, shown
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json
from litellm_context_relay.providers.chatgpt import TokenFile, default_token_file, token_file

# What each provider reports before it refuses. Any other may or may not send headers that we read.
_REPORTS = {
    "chatgpt": "reported: headers and usage poll",
    "anthropic": "reported, for a subscription only",
    "groq": "reported: requests a day",
    "cerebras": "reported: headers",
    "mistral": "reported, on some plans",
}
_SILENT = frozenset({"gemini", "vertex_ai", "bedrock", "deepseek", "openrouter", "azure"})


@dataclass(frozen=True, slots=True)
class ModelListEntry:
    """One item of `model_list`."""

    position: int
    typed: Json
    """With its `os.environ/` names."""
    resolved: Json

    @property
    def group(self) -> str:
        return str(self.resolved["model_name"])


def read_entries(typed: Json, resolved: Json, findings: Findings) -> list[ModelListEntry]:
    listed = resolved.get("model_list") or []
    if not isinstance(listed, list):
        findings.error("model_list must be a list: start each entry with `- model_name:`")
        return []
    entries = []
    for position, item in enumerate(listed):
        where = f"model_list entry {position + 1}"
        if not isinstance(part(item, "litellm_params").get("model"), str) or not isinstance(
            item.get("model_name"), str
        ):
            findings.error(f"{where} needs a model_name and a litellm_params.model, both as text")
        elif not isinstance(item.get("model_info", {}), dict):
            findings.error(f"{where}: model_info must hold `name: value` lines; fill it or remove it")
        else:
            entries.append(ModelListEntry(position, typed["model_list"][position], item))
    return entries


def review_accounts(
    entries: list[ModelListEntry],
    litellm: InstalledLiteLLM,
    environment: Mapping[str, str],
    findings: Findings,
    *,
    caches: bool,
) -> list[Account]:
    """The accounts of `entries`, which are all in combos. `caches`: LiteLLM marks prompts for Claude's cache."""
    accounts = []
    for entry in entries:
        params = part(entry.resolved, "litellm_params")
        provider = litellm.provider_of(params)
        catalogue = catalogue_entry(litellm.catalogue, entry.resolved, provider)
        try:
            account = read_account(entry.resolved, entry.position, provider, catalogue)
            _review_placement(entry, account, findings)
        except ConfigError as error:
            findings.error(str(error))
            continue
        gaps = _gaps(entry, account, litellm) + _sign_in_gaps(entry, account, environment)
        for warning in gaps + provider_gaps(account, params, caches=caches):
            findings.warn(f"account {account.id}: {warning}")
        accounts.append(account)
    for name, count in Counter(account.id for account in accounts).items():
        if count > 1:
            findings.error(f"{count} accounts have the model_info.id {name}; each needs its own")
    _review_pools(accounts, findings)
    return accounts


def _review_placement(entry: ModelListEntry, account: Account, findings: Findings) -> None:
    where = f"account {account.id}"
    if find_section(entry.resolved["litellm_params"], where) is not None:
        findings.error(f"{where}: context_relay belongs under model_info; litellm_params are sent to the provider")
    if find_section(entry.resolved, where) is not None:
        findings.error(f"{where}: context_relay belongs under model_info; where it is, it is ignored")


def _gaps(entry: ModelListEntry, account: Account, litellm: InstalledLiteLLM) -> list[str]:
    info, gaps = part(entry.resolved, "model_info"), []
    if info.get("id") is None:
        gaps.append("it has no model_info.id, so its name is a hash that changes whenever its key does")
    if not account.provider:
        prefix = account.model.partition("/")[0]
        hint = f"did you mean {nearest(prefix, litellm.providers)}/?" if "/" in account.model else "put one in front"
        gaps.append(f"LiteLLM may know no provider for {account.model}, and would then drop it; {hint}")
    if info.get("max_input_tokens") is not None and not account.window_declared:
        gaps.append(f"max_input_tokens is ignored: it must be a plain number, not {shown(info['max_input_tokens'])}")
    elif account.window is None:
        gaps.append("its window is unknown until a request overflows it; set model_info.max_input_tokens")
    return gaps


def _sign_in_gaps(entry: ModelListEntry, account: Account, environment: Mapping[str, str]) -> list[str]:
    if not account.has_credentials:
        params = part(entry.typed, "litellm_params").values()
        names = [value.removeprefix(FROM_ENVIRONMENT) for value in params if str(value).startswith(FROM_ENVIRONMENT)]
        unset = ", ".join(shown_variable(name) for name in names if not environment.get(name, "").strip())
        return [f"it will be skipped, because {f'{unset} is not set here' if unset else 'its key is empty'}"]
    if account.provider != "chatgpt":
        return []
    token_dir = account.settings.token_dir
    path = token_file(token_dir) if token_dir else default_token_file(environment)
    if TokenFile(path).usable(time.time()):
        return []
    fate = "it will be skipped" if token_dir else "it has no token_dir, and LiteLLM will drop it"
    return [f"{fate}, because {path.parent} holds no live login; run `context-relay login {path.parent}`"]


def shown_variable(name: str) -> str:
    """A variable's name for a message. It is hidden if it looks like a key, which people paste after `os.environ/`."""
    return name if name.isidentifier() and (name.isupper() or len(name) < 20) else "its variable"


def _review_pools(accounts: list[Account], findings: Findings) -> None:
    first: dict[object, DeclaredQuota] = {}
    for quota in (quota for account in accounts for quota in account.settings.quota):
        if quota.pool and first.setdefault((quota.pool, quota.unit, quota.window), quota) != quota:
            findings.warn(f"pool {quota.pool}: its accounts give different limits or resets for the same {quota.unit}")


def quota_source(account: Account) -> str:
    if account.settings.quota:
        return "declared: " + ", ".join(map(str, account.settings.quota))
    return _REPORTS.get(account.provider, "none until it refuses" if account.provider in _SILENT else "headers, if any")
