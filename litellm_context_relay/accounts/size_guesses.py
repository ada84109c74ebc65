"""Sizes that an account has only hinted at. One request may be odd, so they bind others once three sessions agree."""

from litellm_context_relay.accounts.state import Limits, SizeHint

SESSIONS_THAT_AGREE = 3
_CLOSE = 0.8
"""A server that cuts prompts reports at least this share of its window each time."""

_LARGER = 1.1
"""It reports a little more or less from one prompt to the next, so only this many times as much disproves a cut."""


def after_hint(limits: Limits, hint: SizeHint) -> Limits:
    """The limits after a session's request was refused for its size with no number, or cut in silence."""
    hints = (*(each for each in limits.hints if each.session != hint.session), hint)[-2 * SESSIONS_THAT_AGREE :]
    sizes = sorted(each.tokens for each in hints if each.cut == hint.cut)
    if hint.cut:
        sizes = [size for size in sizes if _CLOSE <= size / hint.tokens <= 1 / _CLOSE]
    if len(sizes) < SESSIONS_THAT_AGREE:
        return limits.model_copy(update={"hints": hints})
    agreed = {"truncates_at": sizes[-1]} if hint.cut else {"refused": sizes[SESSIONS_THAT_AGREE - 1]}
    return limits.model_copy(update={"hints": hints, **agreed})


def after_success(limits: Limits, reported: int, estimated: int) -> Limits:
    """The limits without what a request has disproved, which the account served and did not cut."""

    def stands(tokens: int | None, cut: bool) -> bool:
        return tokens is not None and (reported < tokens * _LARGER if cut else estimated < tokens)

    standing = {
        "hints": tuple(each for each in limits.hints if stands(each.tokens, each.cut)),
        "refused": limits.refused if stands(limits.refused, False) else None,
        "truncates_at": limits.truncates_at if stands(limits.truncates_at, True) else None,
    }
    return limits.model_copy(update=standing)


def without_guesses(limits: Limits | None) -> Limits | None:
    return limits and limits.model_copy(update={"refused": None, "truncates_at": None})
