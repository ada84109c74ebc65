"""A real model behind the proxy. It is far too small to write a good summary, so only the plumbing is checked."""

import html
import threading

import httpx
import pytest

from litellm_context_relay.core.processes import HOST, Server, free_port
from tests.live.cutter import Cutter
from tests.live.supplies import llama_server, model_file
from tests.support.conversation import prose
from tests.support.rig import (
    HANDOFF,
    Account,
    ProxySetup,
    combo,
    eventually,
    every_api,
    proxy,
    streamed,
    streamed_or_not,
)

pytestmark = [proxy(ProxySetup()), pytest.mark.timeout(900)]

PORT, CUTTER_PORT = free_port(), free_port()
WINDOW = 2048
OVERFLOW = "exceeds the available context size"
OUTPUT_LIMITS = {"chat": "max_tokens", "responses": "max_output_tokens", "messages": "max_tokens"}
TASK = "Rename the config loader in settings.py to read_settings."


def real(window=WINDOW, group=None, extra_body=None, **relay):
    info = {"supports_response_schema": True, "max_output_tokens": 256, "context_relay": relay or None}
    params = {"api_base": f"http://{HOST}:{PORT}/v1", "temperature": 0} | (
        {"extra_body": extra_body} if extra_body else {}
    )
    return Account(window, "openai/smol", params, info, group=group)


@pytest.fixture(scope="module", autouse=True)
def llama(tmp_path_factory):
    options = f"--host {HOST} --port {PORT} --ctx-size {WINDOW} --parallel 1 --threads 1 --alias smol".split()
    command = [str(llama_server()), "--model", str(model_file()), *options]
    with Server("llama", command, PORT, tmp_path_factory.mktemp("llama")) as server:
        server.wait()
        eventually(lambda: httpx.get(f"{server.url}/health", trust_env=False).is_success, 120)
        yield server


def conversation(rig, **options):
    return rig.conversation(**{OUTPUT_LIMITS[rig.api]: 16}, timeout=800, **options)


def served_by(rig, reply):
    assert reply.finished and reply.text, reply.error
    return reply.headers["x-context-relay-account"].removeprefix(rig.id(""))


def events(rig):
    return rig.admin(f"events?combo={rig.name}").json()["events"]


def stored_handoff(rig):
    (handoff,) = eventually(lambda: rig.admin(f"handoffs?combo={rig.name}").json()["handoffs"], 120)
    assert handoff["summary"] and "smol" in handoff["model"] and handoff["fromAccount"] == rig.id("a")
    assert not rig.summaries(), "no simulated account wrote it"
    return handoff


@combo(a=real(quota={"requests": 10, "window": "1h"}), b=Account(), settings={"handoff_threshold": 0.1})
def test_the_model_writes_its_own_handoff_and_the_next_account_receives_it(rig):
    talk = conversation(rig)
    assert served_by(rig, talk.say(TASK)) == "a"
    handoff = stored_handoff(rig)

    rig.admin("disable", {"account": rig.id("a")}).raise_for_status()
    assert talk.say().account == "b"
    system = rig.last().system
    assert system.count(HANDOFF) == 1 and handoff["summary"] in html.unescape(system.partition(HANDOFF)[2])
    eventually(lambda: not rig.admin(f"handoffs?combo={rig.name}").json()["handoffs"])


@combo(a=Account(state={"used": 0.9}), b=real(), c=real(group="notes"), settings={"handoff_model": "{combo}-notes"})
def test_the_model_writes_a_handoff_for_another_account_and_then_reads_it(rig):
    talk = conversation(rig)
    assert talk.say(TASK).account == "a"
    stored_handoff(rig)

    rig.set("a", used=1)
    moved, later = talk.say(), talk.say()
    assert served_by(rig, moved) == served_by(rig, later) == "b"
    assert moved.actions == {"switched", "handoff"} and not later.actions
    assert moved.input_tokens > later.input_tokens, "by the model's own count, the shorter history came with more text"


@every_api
@streamed_or_not
@combo(a=real(window=None))
def test_a_real_overflow_teaches_the_window_and_old_tool_output_is_masked(rig, llama):
    before = llama.output().count(OVERFLOW)
    for session, rounds in (("first", 4), ("second", 5)):
        talk = conversation(rig, session=session)
        talk.work(rounds, said=5, read=600)
        if rig.api == "responses":  # llama.cpp refuses an assistant's item that states no type
            talk.items = [{"type": "message"} | item for item in talk.items]
        reply = talk.say(TASK)
        assert served_by(rig, reply) == "a" and "compacted" in reply.actions
        assert llama.output().count(OVERFLOW) == before + 1, "only the first session meets the error"


@combo(a=real(window=None))
def test_after_a_real_overflow_the_model_summarises_the_history(rig, llama):
    before = llama.output().count(OVERFLOW)
    # Much of the window is system text, so that one summary call is enough: several would queue on a slow machine.
    talk = conversation(rig, system=prose(1100))
    talk.work(1, said=950)
    reply = talk.say(TASK)
    assert served_by(rig, reply) == "a" and reply.actions == {"compacted"} and reply.input_tokens < WINDOW
    assert llama.output().count(OVERFLOW) == before + 1
    assert [event["rung"] for event in events(rig) if event["rung"]] == ["summary"]


def prompt_tokens(llama, body):
    """By the server's own template and tokenizer."""
    with httpx.Client(base_url=llama.url, timeout=120, trust_env=False) as client:
        prompt = client.post("/apply-template", json=body).json()["prompt"]
        return len(client.post("/tokenize", json={"content": prompt}).json()["tokens"])


@combo(a=real(extra_body={"ignore_eos": True}))
def test_a_history_that_fits_is_compacted_so_that_the_answer_has_an_eighth_of_the_window(rig, llama):
    room = WINDOW // 8
    talk = rig.conversation(max_tokens=room, timeout=800)
    talk.work(3, said=5, read=580)
    assert WINDOW - room < prompt_tokens(llama, talk.user(TASK).body()) < WINDOW

    reply = talk.send()
    assert served_by(rig, reply) == "a" and reply.actions == {"compacted"}
    # With `ignore_eos` the model writes until it is stopped, so the length of its answer is the room that it had.
    assert reply.usage["completion_tokens"] == room


def behind_cutter():
    params = {"api_base": f"http://{HOST}:{CUTTER_PORT}/v1", "temperature": 0, "use_chat_completions_api": True}
    return Account(WINDOW, "hosted_vllm/smol", params)


@every_api
@streamed
@pytest.mark.parametrize("cut_after", [25, 70])
@combo(a=behind_cutter(), b=behind_cutter())
def test_a_cut_stream_goes_on_without_a_gap_or_a_repetition_or_ends_in_an_error(rig, llama, cut_after):
    with Cutter(CUTTER_PORT, llama.url) as cutter:
        cutter.cut_after = cut_after
        threading.Thread(target=cutter.serve_forever).start()
        try:
            reply = rig.conversation(**{OUTPUT_LIMITS[rig.api]: 80}, timeout=800).say("Explain why the sky is blue.")
        finally:
            cutter.shutdown()
    begun, *later = cutter.answers
    print("resumed" if reply.text != begun else "ended in an error", cutter.answers)
    assert later and reply.text.startswith(begun)
    if reply.error:
        assert reply.text == begun
    else:
        rest, answer, ending = ("".join(text.split()) for text in (reply.text[len(begun) :], later[-1], begun))
        assert answer.endswith(ending[-12:] + rest)
