import copy
import json

import pytest

from litellm_context_relay.adapting.reduction import NOTES, Reduction, body_bytes, essential_needs, media_count, reduce
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.wire import read
from tests.support.conversation import picture, text_part
from tests.support.histories import APIS, problems
from tests.support.mixed_histories import request, step

each_api = pytest.mark.parametrize("api", APIS)
PDF = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": "JVBERi0="}}


def user(*parts):
    return {"role": "user", "content": list(parts)}


def screenshots(api, count, *, attached=False):
    """A user's message, perhaps with picture 1000, and then `count` tool results with a picture each."""
    items = [user(text_part(api, "Match the design."), *[picture(api, 1000)] * attached)]
    for number in range(count):
        items += step(api, None, {f"call_{number}": [picture(api, number, side=16)]})
    return read(api, request(api, items))


def shown(conv):
    text = json.dumps(conv.body)
    return [number for number in range(60) if json.dumps(picture(conv.api, number, side=16)) in text]


@each_api
def test_the_oldest_pictures_become_notes(api):
    conv = screenshots(api, 5)
    before, new = copy.deepcopy(conv.body), reduce(conv, Reduction(images=3))
    assert shown(new) == [2, 3, 4] and json.dumps(new.body).count(NOTES["images"]) == 2
    assert conv.body == before and not problems(api, new.body)


@each_api
def test_a_request_within_the_limits_is_itself(api):
    conv = screenshots(api, 3)
    assert reduce(conv, Reduction(images=3, files=0, bytes=body_bytes(conv), reasoning=True)) is conv


@each_api
def test_what_the_user_attached_last_never_goes(api):
    conv = screenshots(api, 2, attached=True)
    for reduction in (Reduction(images=0), Reduction(bytes=1)):
        new = reduce(conv, reduction)
        assert media_count(new) == 1 and new.items[conv.last_typed] is conv.items[conv.last_typed]
    assert essential_needs(conv) == {"tools", "images"} and essential_needs(screenshots(api, 2)) == {"tools"}


@each_api
def test_an_attachment_may_go_once_the_user_has_moved_on(api):
    old, answer = user(picture(api, 1)), {"role": "assistant", "content": "A cat."}
    conv = read(api, request(api, [old, answer, user(picture(api, 2)), user(text_part(api, "And this?"))]))
    assert [len(item.attachments) for item in reduce(conv, Reduction(images=0)).items[-4:]] == [0, 0, 1, 0]


def test_an_attachment_beside_a_tool_result_stays_while_the_results_own_goes():
    call, results = step("messages", None, {"call_1": [picture("messages", 1)]})
    results["content"].append(picture("messages", 2))
    conv = read("messages", request("messages", [user(text_part("messages", "Look.")), call, results]))
    assert reduce(conv, Reduction(images=0)).items[-1].attachments == conv.items[-1].attachments[1:]


def test_files_go_apart_from_pictures_and_leave_their_cache_mark():
    mark, text = {"cache_control": {"type": "ephemeral"}}, {"type": "document", "source": {"type": "text", "data": "x"}}
    items = [user(PDF | mark, text, picture("messages")), {"role": "assistant", "content": "Read."}, user(PDF)]
    new = reduce(read("messages", request("messages", items)), Reduction.for_lacks({"files"}))
    assert new.items[0].raw == user({"type": "text", "text": NOTES["files"]} | mark, text, picture("messages"))
    assert new.items[2].raw == user(PDF)


@pytest.mark.parametrize("reduction", [Reduction(images=20), Reduction(bytes=40_000)], ids=["count", "bytes"])
def test_a_growing_history_keeps_its_prefix_for_several_turns(reduction):
    reduced = [reduce(screenshots("messages", count), reduction) for count in range(30, 50)]
    assert all(media_count(conv) <= (reduction.images or 99) for conv in reduced)
    assert all(body_bytes(conv) <= (reduction.bytes or 10**6) for conv in reduced)
    assert 1 < len({shown(conv)[0] for conv in reduced}) <= 5


def test_the_newest_picture_goes_only_if_it_must():
    conv = screenshots("messages", 2)
    padded = conv.with_fields(system="x" * 50_000)
    assert shown(reduce(padded, Reduction(bytes=body_bytes(padded) - 10))) == [1]


@pytest.mark.parametrize(
    ("api", "wish", "left"),
    [
        ("chat", {"reasoning_effort": "high"}, {}),
        ("responses", {"reasoning": {"effort": "low"}, "include": ["reasoning.x", "y"]}, {"include": ["y"]}),
        ("messages", {"thinking": {"type": "adaptive"}, "output_config": {"effort": "high"}}, {}),
    ],
)
def test_a_wish_for_reasoning_is_dropped(api, wish, left):
    body = request(api, [{"role": "user", "content": "Hi"}])
    conv = read(api, body | wish)
    assert reduce(conv, Reduction(reasoning=True)).body == body | left and essential_needs(conv) == {"tools"}


@pytest.mark.parametrize(
    ("failure", "tighter"),
    [
        (Failure(Fault.PICTURES, limit=5), Reduction(images=5)),
        (Failure(Fault.PICTURES, limit=0), Reduction(images=0)),
        (Failure(Fault.PICTURES), Reduction(images=4)),
        (Failure(Fault.PICTURES, limit=100), Reduction(images=4)),
        (Failure(Fault.FILES, limit=0), Reduction(files=0)),
        (Failure(Fault.TOO_MANY_BYTES, limit=1000), Reduction(bytes=950)),
        (Failure(Fault.REASONING), Reduction(reasoning=True)),
        (Failure(Fault.SERVER), Reduction()),
    ],
)
def test_a_refusal_tightens_the_reduction_even_if_its_number_is_useless(failure, tighter):
    assert Reduction().after(failure, screenshots("messages", 8)) == tighter
