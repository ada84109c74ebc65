import pytest

from litellm_context_relay.core import internal_errors


@pytest.fixture
def reported(monkeypatch):
    """The internal errors of this test."""
    errors = []
    monkeypatch.setattr(internal_errors, "listeners", [lambda description, combo: errors.append(combo)])
    return errors
