"""Compares what the two proxies made of a turn. An exception counts only where the provider's log bears it out."""

from enum import StrEnum


class Verdict(StrEnum):
    BOTH = "both served"
    WON = "only the plugin served"
    NEITHER = "neither served"
    POLICY = "only stock: a refusal of policy is not taken to another account"
    STATED_END = "only stock: the account's provider had said until when it is out"
    THIRD_ACCOUNT = "only stock: two accounts of that model had refused the request"
    TWO_THROTTLED = "only stock: two accounts had given a 429 about the request itself"
    TWICE_THE_WINDOW = "only stock: the request was over twice the declared window"
    BROKEN_STREAM = "only stock at first: a stream broke after content, and the client's retry was served"
    FRESH_COOLDOWN = "only stock at first: the account had failed seconds before, and a later retry was served"
    LOST = "LOST: only stock, with no exception"


RETRIED = {Verdict.BROKEN_STREAM: (0, 0, 0, 0), Verdict.FRESH_COOLDOWN: (5, 10, 20, 40)}
"""The verdicts that hold only if a retry is served, with the seconds before each try."""


def judge(case, stock, relay, earlier):
    """`earlier` holds the plugin's calls in each turn before this one."""
    if relay.served:
        return Verdict.BOTH if stock.served else Verdict.WON
    if not stock.served:
        return Verdict.NEITHER
    troubles, winner = case.steps[len(earlier)].troubles, stock.calls[-1]
    tried = {call.account for call in relay.calls}
    if relay.calls and troubles[relay.calls[-1].account].policy:
        return Verdict.POLICY
    if (
        relay.reply.status == 200
        and relay.calls
        and troubles[relay.calls[-1].account].settings.get("fault") in ("cut", "late", "quit")
    ):
        return Verdict.BROKEN_STREAM
    if winner.account in tried:
        return Verdict.LOST
    return _why_not_tried(case, winner, relay.calls, earlier)


def _why_not_tried(case, winner, calls, earlier):
    account, troubles = case.accounts[winner.account], case.steps[len(earlier)].troubles
    failures = [
        step.troubles[winner.account]
        for step, turn in zip(case.steps, earlier, strict=False)
        if any(call.account == winner.account and call.status != 200 for call in turn)
    ]
    refused = {call.account for call in calls if 400 <= (call.status or 0) < 500 and call.status not in (401, 429)}
    if any(trouble.states_its_end for trouble in failures):
        return Verdict.STATED_END
    if sum(case.accounts[name].model == account.model for name in refused) >= 2:
        return Verdict.THIRD_ACCOUNT
    if len({call.account for call in calls if troubles[call.account].name == "429 for the request"}) >= 2:
        return Verdict.TWO_THROTTLED
    if account.window and winner.tokens > 2 * account.window:
        return Verdict.TWICE_THE_WINDOW
    return Verdict.FRESH_COOLDOWN if failures else Verdict.LOST
