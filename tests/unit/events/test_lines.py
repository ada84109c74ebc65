from litellm_context_relay.events.event import Event, Headline
from litellm_context_relay.events.lines import headers, log_line


def test_odd_names_stay_on_one_line():
    event = Event(at=0, kind="turn", account="é\r\nset-cookie: x", reason="\x1b[2J" + "long " * 500)
    values = headers(Headline(event.reason, event.account)).values()
    assert all(value.isascii() and value.isprintable() and len(value) <= 900 for value in values)
    assert log_line(event).isprintable()


def test_an_error_that_reached_no_account_names_none():
    assert headers(Headline("all out")) == {
        "x-context-relay-action": "none",
        "x-context-relay-reason": "all out",
    }
