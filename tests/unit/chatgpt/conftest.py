import pytest

from tests.support.issuer import FakeIssuer


@pytest.fixture
def issuer(monkeypatch):
    with FakeIssuer() as server:
        monkeypatch.setenv("CHATGPT_AUTH_BASE", server.url)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield server
