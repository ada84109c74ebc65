"""The operator's settings, read as people type them."""

from litellm_context_relay.config.account import AccountSettings, DeclaredQuota, Reserve, read_account_settings
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.config.names import find_section, nearest
from litellm_context_relay.config.settings import ComboSettings, Settings, read_settings

__all__ = [
    "AccountSettings",
    "ComboSettings",
    "DeclaredQuota",
    "ErrorRule",
    "Reserve",
    "Settings",
    "find_section",
    "nearest",
    "read_account_settings",
    "read_settings",
]
