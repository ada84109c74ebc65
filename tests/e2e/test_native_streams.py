"""Streams in providers' own formats, such as Bedrock's and Ollama's, which LiteLLM gives a normal end when cut."""

import json

import pytest

from tests.support.native_streams import FORMATS, NativeProvider
from tests.support.rig import Account, combo, streamed

PROVIDER = NativeProvider()
KEYS = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "aws_region_name": "us-east-1"}
PARAMS = {"bedrock": KEYS, "predibase": {"tenant_id": "own", "predibase_tenant_id": "own"}}
CASES = [
    *((name, "chat") for name in FORMATS if FORMATS[name].model),
    ("converse", "responses"),
    ("invoke claude", "messages"),
    ("ollama chat", "messages"),
]


@pytest.fixture(scope="module")
def provider():
    with PROVIDER.serving():
        yield PROVIDER


def case(name, api):
    model = FORMATS[name].model
    params = {"api_base": PROVIDER.url, **PARAMS.get(model.partition("/")[0], {})}
    accounts = combo(a=Account(model=model, params=params), b=Account(), settings={"resume": False})
    return pytest.param(name, api, marks=accounts)


@streamed
@pytest.mark.parametrize(("name", "api"), [case(*each) for each in CASES])
def test_a_stream_is_whole_only_with_the_providers_own_ending(rig, provider, name):
    def ask(parts):
        provider.format, provider.reply, provider.received = FORMATS[name], FORMATS[name].stream(parts), []
        reply = rig.conversation(session=f"{parts} parts").say(f"Send {parts} parts.")
        assert [f"Send {parts} parts." in json.dumps(body) for body in provider.received] == [True], reply.reason
        return reply

    whole = ask(3)
    assert whole.finished and whole.text == "Hello." and not whole.actions

    cut = ask(2)
    assert cut.text == "Hello." and cut.error and "end_turn" not in json.dumps(cut.events) and not rig.calls()
    assert not any(choice.get("finish_reason") for event in cut.events for choice in event.get("choices", ()))
    assert not any(event.get("type") in ("response.completed", "message_stop") for event in cut.events)

    rig.admin("reset", {"account": rig.id("a")}).raise_for_status()
    assert ask(1).account == "b" and rig.tried() == "b"
