"""Damaged requests, through every mend and reduction."""

import copy
import random
from contextlib import suppress

import pytest

from litellm_context_relay.adapting.mends import adapt
from litellm_context_relay.adapting.reduction import Reduction, essential_needs, reduce
from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.wire import read
from tests.support.histories import APIS, raw_items
from tests.support.mixed_histories import interrupted_loop
from tests.unit.adapting.test_mends import STRICT, account
from tests.unit.replay.test_cleaning import searched
from tests.unit.wire.test_fuzz import damaged

CALL = {"id": "srvtoolu_1", "type": "function", "function": {"name": "web_search", "arguments": "{}"}}
SEARCHES = {
    "chat": {
        "role": "assistant",
        "tool_calls": [CALL],
        "provider_specific_fields": {"web_search_results": searched(1)},
    },
    "responses": {"type": "web_search_call", "action": {"type": "search", "query": "dates"}},
    "messages": {"role": "assistant", "content": searched(1)},
}


@pytest.mark.parametrize("api", APIS)
def test_a_request_that_can_be_read_can_be_adapted_and_is_never_changed(api):
    rng, whole, adapted = random.Random(api), interrupted_loop(api, screenshot=True), 0
    raw_items(api, whole).insert(3, SEARCHES[api])
    for _ in range(300):
        body, target = damaged(rng, whole), account(rng.choice(STRICT))
        before = copy.deepcopy(body)
        with suppress(UnreadableRequest):
            conv = read(api, body)
            assert essential_needs(conv) <= conv.needs
            conv = reduce(conv, Reduction(bytes=1, reasoning=True))
            adapt(clean(conv, {}, target, "", thorough=True)[0], target, bridged=True)
            adapted += 1
        assert body == before
    assert adapted > 100
