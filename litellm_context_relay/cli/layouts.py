"""The proxy's answers, laid out as lines and tables."""

import re

from litellm_context_relay.cli.terminal import Block, Cell, Table, ago, until
from litellm_context_relay.core.records import Json

_STATE_STYLES = {
    "ready": "green",
    "warning": "yellow",
    "draining": "dark_orange",
    "cooling_down": "red",
    "missing_credentials": "magenta",
    "disabled": "dim",
}
_KIND_STYLES = {
    "error": "red",
    "handoff_failed": "red",
    "internal_error": "bold red",
    "order": "magenta",
    "turn": "cyan",
}
_IN_OTHER_COLUMNS = re.compile(r"^(ready|\d+% of quota used|missing credentials)$|, back in .*")
_BLANK = Cell("")


def status(report: Json) -> list[Block]:
    blocks: list[Block] = []
    for combo in report["combos"]:
        rows = [_account(account, report["now"]) for account in combo["accounts"]]
        heads = ("ACCOUNT", "STATE", "USED", "RESET", "MODEL", "WINDOW", "NOTES")
        blocks += [_headline(combo), Table(heads, rows, wide_only=("MODEL", "WINDOW")), _BLANK]
    if not blocks:
        blocks = [Cell("No combos. Set routing_strategy: context-relay in the proxy's router_settings."), _BLANK]
    store = report["store"]
    if not store["healthy"]:
        return [
            *blocks,
            Cell(f"Store: {store['description']}: {store['problem']}. Shown as last known.", "bold red"),
        ]
    if store["problem"]:
        return [*blocks, Cell(f"Store: {store['description']} refuses writes: {store['problem']}", "bold red")]
    return [*blocks, Cell(f"Store: {store['description']}, up", "dim")]


def explain(decision: Json) -> list[Block]:
    now, account = decision["now"], decision["account"]
    outcome = "failed" if decision["kind"] == "error" else "served"
    outcome += f" {'on' if decision['kind'] == 'error' else 'by'} {account}" if account else ""
    lines = [
        Cell(f"Session {decision['session']} of {decision['combo']}: {outcome}, {ago(decision['at'], now)}", "bold"),
        Cell(f"Action: {', '.join(decision['actions']) or 'none'}"),
        Cell(f"Reason: {decision['reason'] or 'first choice'}"),
        *(Cell(f"Order: prefers {preferred} in {combo}") for combo, preferred in decision["preferred"].items()),
        *([Cell("A handoff is waiting for the next account.")] if decision["handoffs"] else []),
    ]
    rows = [_verdict(verdict, decision) for verdict in decision["accounts"]]
    return [*lines, _BLANK, Table(("ACCOUNT", "VERDICT", "BACK", "REASON THEN"), rows)]


def events(page: Json) -> list[Block]:
    if not page["events"]:
        return [Cell("No events yet.")]
    rows = [_event(event, page["now"]) for event in page["events"]]
    return [Table(("WHEN", "COMBO", "SESSION", "ACCOUNT", "WHAT"), rows, wide_only=("COMBO",)), *_more(page)]


def handoffs(page: Json) -> list[Block]:
    blocks: list[Block] = []
    for handoff in page["handoffs"]:
        written, expires = ago(handoff["generatedAt"], page["now"]), until(handoff["expiresAt"], page["now"])
        blocks += [
            _BLANK,
            Cell(f"Session {handoff['sessionId']} of {handoff['comboName']}, from {handoff['fromAccount']}", "bold"),
            Cell(f"Written {written} by {handoff['model']}; expires {expires}", "dim"),
            Cell(f"Summary: {handoff['summary']}"),
            Cell(f"Progress: {handoff['taskProgress']}"),
            *(Cell(f"Decided: {decision}") for decision in handoff["keyDecisions"]),
        ]
    return [*blocks[1:], *_more(page)] if blocks else [Cell("No live handoffs.")]


def _headline(combo: Json) -> Cell:
    serving = ", ".join(combo["serving"])
    if combo["mode"] == "observe":
        return Cell(f"{combo['name']}: only observing; the relay would use {serving or 'no account'}", "bold yellow")
    if not serving:
        return Cell(f"{combo['name']}: no account can serve", "bold red")
    order = f" (an order prefers {combo['preferred']})" if combo["preferred"] else ""
    return Cell(f"{combo['name']}: new sessions go to {serving}{order}", "bold")


def _account(account: Json, now: str) -> list[Cell]:
    state, used, resets_at = account["state"], account["used"], account["resets_at"]
    style = _STATE_STYLES.get(state, "")
    notes = (_IN_OTHER_COLUMNS.sub("", part) for part in account["reason"].split("; "))
    return [
        Cell(account["id"], "bold"),
        Cell(state, style),
        Cell("unknown", "dim") if used is None else Cell(f"{used:.0%}", style, used),
        Cell(f"resets {until(resets_at, now)}" if resets_at else "-"),
        Cell(account["model"]),
        Cell(f"{account['window']:,}" if account["window"] else "unknown"),
        Cell("; ".join(filter(None, notes))),
    ]


def _verdict(verdict: Json, decision: Json) -> list[Cell]:
    outcome = Cell("eligible") if verdict["eligible"] else Cell("ineligible", "red")
    if decision["kind"] == "turn" and verdict["id"] == decision["account"]:
        outcome = Cell("served, compacted" if decision["tokens_after"] else "served", "green")
    return [
        Cell(verdict["id"], "bold"),
        outcome,
        Cell(until(verdict["retry_at"], decision["now"]) if verdict["retry_at"] else "-"),
        Cell(verdict["reason"]),
    ]


def _event(event: Json, now: str) -> list[Cell]:
    what = ", ".join(event["actions"]) if event["kind"] == "turn" else event["kind"].replace("_", " ")
    return [
        Cell(ago(event["at"], now), "dim"),
        Cell(event["combo"] or "-"),
        Cell(event["session"] or "-"),
        Cell(" -> ".join(filter(None, [event["previous"], event["account"]])) or "-"),
        Cell(": ".join(filter(None, [what or "served", event["reason"]])), _KIND_STYLES.get(event["kind"], "")),
    ]


def _more(page: Json) -> list[Block]:
    return [Cell("There may be more: raise --limit.", "dim")] if page["next"] else []
