"""The ways to name a combo, other call types, and a combo that is only one routing group."""

from tests.support.conversation import openai_client
from tests.support.rig import (
    ALICE,
    HANDOFF,
    Account,
    ProxySetup,
    combo,
    eventually,
    every_api,
    proxy,
    streamed,
    throttled,
)

ONE_GROUP = ProxySetup(strategy="group", redis=False, config={"router_settings": {"enable_pre_call_checks": True}})
EMBEDDER = Account(model="openai/text-embedding-3-small")


def wildcard(name):
    return {
        "model_name": "{combo}/*",
        "litellm_params": {"model": "openai/*", "api_base": "{simulator}/v1", "api_key": "sk-sim-{combo}." + name},
        "model_info": {"id": "{combo}." + name},
    }


@every_api
@combo(config={"router_settings": {"model_group_alias": {"{combo}-alias": "{combo}"}}})
def test_an_alias_is_the_same_combo_and_the_same_session(rig):
    talk = rig.with_handoff(model=f"{rig.name}-alias")
    rig.set("a", used=1)
    talk.model = rig.name
    assert talk.say().account == "b" and HANDOFF in rig.last().system
    talk.model = f"{rig.name}-alias"
    assert talk.say().account == "b" and rig.tried() == "a a b b"


@combo(a=Account(), config={"model_list": [wildcard("x"), wildcard("y")]})
def test_a_wildcard_group_is_a_combo(rig):
    talk = rig.conversation(model=f"{rig.name}/gpt-4.1")
    rig.set("x", used=0.9)
    assert talk.say("Rename the loader. FACT-early").account == "x"
    eventually(rig.handoffs)
    rig.set("x", used=1)
    assert talk.say().account == "y" and "FACT-early" in rig.last().system
    assert {call.body["model"] for call in rig.log()} == {"gpt-4.1"}


@combo(a=EMBEDDER, b=EMBEDDER, c=EMBEDDER)
def test_embeddings_are_routed_and_never_rewritten(rig):
    def embed():
        embeddings = openai_client(rig.url(), ALICE).embeddings.with_raw_response
        raw = embeddings.create(model=rig.name, input=["some text"], extra_headers={"x-session-id": "main"})
        assert raw.parse().data[0].embedding
        return raw.headers["x-context-relay-account"]

    rig.set("a", used=1)
    rig.set("b", used=0.9)
    served = [embed(), embed()]
    rig.set("b", used=0.96)
    served += [embed(), embed()]
    assert served == [rig.id(name) for name in "bbbc"]
    assert [(call.account, call.body["input"]) for call in rig.log()] == [(name, ["some text"]) for name in "abbbc"]


@proxy(ONE_GROUP)
@combo(a=Account(), b=Account(), plain=Account(group="plain"))
def test_a_routing_group_relays_on_the_embedded_store_and_leaves_other_groups_alone(rig):
    talk = rig.conversation()
    rig.set("a", "plain", used=0.9)
    stock = rig.conversation(model=f"{rig.name}-plain").say()
    assert stock.account == "plain" and "x-context-relay-action" not in stock.headers
    assert talk.say("Rename the loader. FACT-early").account == "a"
    eventually(rig.handoffs)
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "handoff"} and "FACT-early" in rig.last().system
    assert [call.account for call in rig.summaries()] == ["a"]


@proxy(ONE_GROUP)
@every_api
@streamed
@combo(a=Account(state={"used": 1}), b=Account(window=8000))
def test_litellms_own_size_check_does_not_get_in_the_way_of_compacting(rig):
    talk = rig.conversation()
    talk.work(12)
    reply = talk.say()
    assert reply.account == "b" and "compacted" in reply.actions and not rig.refusals()


@combo(a=Account(), config={"model_list": [wildcard("x"), wildcard("y")]})
def test_under_a_wildcard_a_failure_is_about_one_model(rig):
    def ask(model, session):
        return rig.conversation(model=f"{rig.name}/{model}", session=session).say(f"Job {session}.").account

    rig.set("x", error=throttled(600), when="gpt-4.1-mini")
    assert [ask("gpt-4.1-mini", "one"), ask("gpt-4o", "two"), ask("gpt-4.1-mini", "three")] == ["y", "x", "y"]
    assert rig.tried() == "x y x y"


def of_team(name, team):
    """A team's own deployment, as LiteLLM stores it."""
    return {
        "model_name": f"model_name_{{combo}}-{team}_{name}",
        "litellm_params": wildcard(name)["litellm_params"] | {"model": "openai/gpt-4.1"},
        "model_info": {"id": "{combo}." + name, "team_id": "{combo}-" + team, "team_public_model_name": "{combo}-own"},
    }


@combo(
    a=Account(),
    config={"model_list": [of_team("x", "tools"), of_team("y", "tools"), of_team("z", "sales")]},
    keys={"sk-{combo}-tools": {"team_id": "{combo}-tools"}},
)
def test_teams_own_deployments_are_one_combo_under_their_public_name(rig):
    public = f"{rig.name}-own"
    talk = rig.conversation(model=public, key=f"sk-{rig.name}-tools")
    rig.set("x", used=1)
    assert talk.say().account == "y"
    rig.set("y", used=1)
    assert talk.say().status == 429 and "z" not in rig.tried()
    shown = {c["name"]: c["accounts"] for c in rig.admin("status").json()["combos"] if rig.name in c["name"]}
    assert set(shown) == {rig.name, public}
    assert [account["state"] for account in shown[public]] == ["cooling_down", "cooling_down", "ready"]
