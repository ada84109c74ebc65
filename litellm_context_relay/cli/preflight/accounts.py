"""The `model_list` of a config, read into accounts."""

from collections import Counter

from litellm_context_relay.accounts.account import Account, read_account
from litellm_context_relay.accounts.prices import catalogue_entry
from litellm_context_relay.cli.preflight.config_file import part
from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.cli.preflight.installed import InstalledLiteLLM
from litellm_context_relay.config.account import DeclaredQuota
from litellm_context_relay.config.names import find_section
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json

# What each provider reports before it refuses. Any other may or may not send headers that we read.
_REPORTS = {
    "chatgpt": "reported: headers and usage poll",
    "anthropic": "reported, for a subscription only",
    "groq": "reported: requests a day",
    "cerebras": "reported: headers",
    "mistral": "reported, on some plans",
}
_SILENT = frozenset({"gemini", "vertex_ai", "bedrock", "deepseek", "openrouter", "azure"})


def read_entries(config: Json, findings: Findings) -> dict[int, Json]:
    """The well-formed items of `model_list`, by their position in it."""
    listed = config.get("model_list") or []
    if not isinstance(listed, list):
        findings.error("model_list must be a list: start each entry with `- model_name:`")
        return {}
    entries = {}
    for position, item in enumerate(listed):
        where, model = f"model_list entry {position + 1}", part(item, "litellm_params").get("model")
        if not (isinstance(model, str) and isinstance(item.get("model_name"), str)):
            findings.error(f"{where} needs a model_name and a litellm_params.model, both as text")
        elif not isinstance(item.get("model_info", {}), dict):
            findings.error(f"{where}: model_info must hold `name: value` lines; fill it or remove it")
        else:
            entries[position] = item
    return entries


def read_accounts(entries: dict[int, Json], litellm: InstalledLiteLLM, findings: Findings) -> list[Account]:
    """The accounts of `entries`, in order of priority. One whose settings cannot be read is left out."""
    accounts = []
    for position, entry in entries.items():
        provider = litellm.provider_of(entry["litellm_params"])
        try:
            account = read_account(entry, position, provider, catalogue_entry(litellm.catalogue, entry, provider))
            _review_placement(entry, f"account {account.id}", findings)
            accounts.append(account)
        except ConfigError as error:
            findings.error(str(error))
    for name, count in Counter(account.id for account in accounts).items():
        if count > 1:
            findings.error(f"{count} accounts have the model_info.id {name}; each needs its own")
    _review_pools(accounts, findings)
    return sorted(accounts, key=lambda account: account.order)


def _review_placement(entry: Json, where: str, findings: Findings) -> None:
    if find_section(entry["litellm_params"], where) is not None:
        findings.error(f"{where}: context_relay belongs under model_info; litellm_params are sent to the provider")
    if find_section(entry, where) is not None:
        findings.error(f"{where}: context_relay belongs under model_info; where it is, it is ignored")


def _review_pools(accounts: list[Account], findings: Findings) -> None:
    first: dict[object, DeclaredQuota] = {}
    for quota in (quota for account in accounts for quota in account.settings.quota):
        if quota.pool and first.setdefault((quota.pool, quota.unit, quota.window), quota) != quota:
            findings.warn(f"pool {quota.pool}: its accounts give different limits or resets for the same {quota.unit}")


def quota_source(account: Account) -> str:
    if account.settings.quota:
        return "declared: " + ", ".join(map(str, account.settings.quota))
    return _REPORTS.get(account.provider, "none until it refuses" if account.provider in _SILENT else "headers, if any")
