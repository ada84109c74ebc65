"""Compact once: a result is stored, reused byte for byte, and extended only when it no longer fits."""

from litellm_context_relay.compactions.service import Compactions, Fitted

__all__ = ["Compactions", "Fitted"]
