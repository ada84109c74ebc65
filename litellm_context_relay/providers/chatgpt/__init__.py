"""ChatGPT logins: their token files, keeping them fresh, and making new ones."""

from litellm_context_relay.providers.chatgpt.files import OAuthTokens, TokenFile, default_token_file, token_file
from litellm_context_relay.providers.chatgpt.issuer import DeadLogin, Issuer, LoginFailed
from litellm_context_relay.providers.chatgpt.login import Login
from litellm_context_relay.providers.chatgpt.quota import read_usage

__all__ = [
    "DeadLogin",
    "Issuer",
    "Login",
    "LoginFailed",
    "OAuthTokens",
    "TokenFile",
    "default_token_file",
    "read_usage",
    "token_file",
]
