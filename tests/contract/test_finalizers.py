"""A stream that the garbage collector ends must leave the active request's context variables alone."""

from contextvars import ContextVar

from litellm.litellm_core_utils.streaming_handler import CustomStreamWrapper

from litellm_context_relay.proxy.startup.finalizers import in_a_context_of_its_own


def test_litellms_finalizer_still_sets_variables_and_ours_keeps_that_apart():
    variable = ContextVar("trace", default="the active request's")

    class Stream:
        def __getattr__(self, name):
            return lambda *_, **__: variable.set("the stream's")

    in_a_context_of_its_own(CustomStreamWrapper.__del__, Stream())
    assert variable.get() == "the active request's"
    CustomStreamWrapper.__del__(Stream())
    assert variable.get() == "the stream's"
