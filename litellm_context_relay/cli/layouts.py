"""The proxy's answers, laid out as lines and tables."""

import math
import re

from litellm_context_relay.cli.terminal import Cell, Piece, Table, ago, until, when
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
_IN_OTHER_COLUMNS = re.compile(r"^(ready|\d+% of quota used.*|missing credentials)$|, back in .*")
_MADE_UP_ID = re.compile(r"\b([0-9a-f]{8})[0-9a-f]{56}\b")
_BLANK = Cell("")
_USAGE = ("requests", "input_tokens", "output_tokens")


def status(report: Json) -> list[Piece]:
    pieces: list[Piece] = []
    for combo in report["combos"]:
        rows = [row for account in combo["accounts"] for row in _account(account, report["now"])]
        heads = ("ACCOUNT", "STATE", "QUOTA", "USED", "RESET", "MODEL", "WINDOW", "NOTES")
        pieces += [_headline(combo), *_outlook(combo, report["now"]), Table(heads, rows, ("MODEL", "WINDOW")), _BLANK]
    if not pieces:
        pieces = [Cell("No combos. Set routing_strategy: context-relay in the proxy's router_settings."), _BLANK]
    store = report["store"]
    state = f" refuses writes: {store['problem']}" if store["problem"] else ", up"
    state = state if store["healthy"] else f": {store['problem']}. Shown as last known."
    return [*pieces, Cell(f"Store: {store['description']}{state}", "dim" if state == ", up" else "bold red")]


def explain(decision: Json) -> list[Piece]:
    now = decision["now"]
    lines = [
        Cell(f"Session {decision['session']} of {decision['combo']}: {_outcome(decision, now)}", "bold"),
        Cell(f"From: {_sender(decision)}" + f", caller {decision['caller']}" * bool(decision["caller"])),
        Cell(f"Action: {', '.join(decision['actions']) or 'none'}"),
        Cell(f"Reason: {_short(decision['reason']) or 'first choice'}"),
        *(Cell(f"Failed: {_attempt(attempt)}", "red") for attempt in decision["failed"]),
        *([Cell(f"Compaction: {_compaction(decision)}")] if decision["compaction"] else []),
        *(Cell(f"Order: prefers {_short(preferred)} in {combo}") for combo, preferred in decision["preferred"].items()),
        *([Cell("A handoff is waiting for the next account.")] if decision["handoffs"] else []),
        *(Cell(f"Also: {_outcome(event, now)}") for event in decision["related"]),
    ]
    rows = [_verdict(verdict, decision) for verdict in decision["accounts"]]
    return [*lines, _BLANK, Table(("ACCOUNT", "VERDICT", "BACK", "REASON THEN"), rows)]


def events(page: Json) -> list[Piece]:
    rows = [row for event in page["events"] for row in _event(event, page["now"])]
    table = Table(("WHEN", "COMBO", "SESSION", "WHO", "ACCOUNT", "WHAT"), rows, wide_only=("COMBO", "WHO"))
    since = page["complete_since"]
    gone = [Cell(f"Events from over {ago(since, page['now'])} may be gone.", "yellow")] if since else []
    return [table if rows else Cell("No such events."), *(_more(page) or gone)]


def handoffs(page: Json) -> list[Piece]:
    pieces: list[Piece] = []
    for handoff in page["handoffs"]:
        written, expires = ago(handoff["generatedAt"], page["now"]), until(handoff["expiresAt"], page["now"])
        origin = f"{handoff['sessionId']} of {handoff['comboName']}, from {_short(handoff['fromAccount'])}"
        pieces += [
            _BLANK,
            Cell(f"Session {origin}", "bold"),
            Cell(f"Written {written} by {handoff['model']}; expires {expires}", "dim"),
            Cell(f"Summary: {handoff['summary']}"),
            Cell(f"Progress: {handoff['taskProgress']}"),
            *(Cell(f"Decided: {decision}") for decision in handoff["keyDecisions"]),
        ]
    return [*pieces[1:], *_more(page)] if pieces else [Cell("No live handoffs.")]


def sessions(page: Json) -> list[Piece]:
    if not page["sessions"]:
        return [Cell("No such sessions in the last day.")]
    rows = [
        [
            Cell(session["session"], "bold"),
            Cell(session["combo"]),
            Cell(_short(session["account"] or "-")),
            Cell(_sender(session)),
            Cell(session["caller"] or "-", "dim"),
            Cell(ago(session["at"], page["now"]) if session["at"] else "-", "dim"),
            Cell(f"prefers {_short(session['preferred'])}" if session["preferred"] else "", "magenta"),
        ]
        for session in page["sessions"]
    ]
    return [Table(("SESSION", "COMBO", "ACCOUNT", "WHO", "CALLER", "LAST REQUEST", "ORDER"), rows), *_more(page)]


def report(counts: Json) -> list[Piece]:
    since = ago(counts["since"], counts["now"])
    summaries = f"{_dollars(counts['summary_cost'])} for {counts['summary_calls']:,} summary calls"
    cache = f"{counts['cached_tokens']:,} were cached and {counts['cold_tokens']:,} were read afresh"
    lines: list[Piece] = [
        Cell(f"Since {since}: {counts['requests']:,} requests, {counts['errors']:,} failed", "bold"),
        Cell(f"Cost: {_dollars(counts['cost'])}, of which {summaries}"),
        Cell(f"Input tokens: {counts['input_tokens']:,}, of which {cache} after a move or a new compaction"),
        Cell(f"Errors absorbed: {counts['errors_absorbed']:,}"),
        Cell(f"Moves: {counts['moves']:,}; handoffs: {counts['handoffs']:,}; recalls: {counts['recalls']:,}"),
        Cell(f"Compactions: {counts['compactions']:,}, which took out {counts['tokens_saved']:,} tokens"),
    ]
    if observed := counts["observed_requests"]:
        lines.append(Cell(f"For the {observed:,} requests in observe mode, these are what would have been.", "yellow"))
    rows = [
        [
            Cell(_sender(caller), "bold"),
            Cell(_short(used["account"] or "-")),
            *(Cell(f"{used[name]:,}") for name in _USAGE),
            Cell(_dollars(used["cost"])),
        ]
        for caller in counts["callers"]
        for used in caller["accounts"]
    ]
    heads = ("WHO", "ACCOUNT", "REQUESTS", "TOKENS IN", "TOKENS OUT", "COST")
    return [*lines, _BLANK, Table(heads, rows)] if rows else lines


def _dollars(amount: float) -> str:
    """Whole cents, or two digits of an amount under ten cents, so that a small cost never reads as nothing."""
    places = 1 - math.floor(math.log10(amount)) if 0 < amount < 0.1 else 2
    return f"${amount:,.{places}f}"


def _headline(combo: Json) -> Cell:
    serving = _short(", ".join(combo["serving"]))
    if combo["mode"] == "observe":
        return Cell(f"{combo['name']}: only observing; the relay would use {serving or 'no account'}", "bold yellow")
    if not serving:
        return Cell(f"{combo['name']}: no account can serve", "bold red")
    order = f" (an order prefers {_short(combo['preferred'])})" if combo["preferred"] else ""
    return Cell(f"{combo['name']}: new sessions go to {serving}{order}", "bold")


def _outlook(combo: Json, now: str) -> list[Cell]:
    if combo["runs_out_at"]:
        return [Cell(f"At the present rate it runs out {until(combo['runs_out_at'], now)}.", "yellow")]
    opening = {"lasts": "At the present rate it lasts", "unknown": "No forecast"}.get(combo["outlook"])
    return [Cell(f"{opening}: {combo['outlook_reason']}.", "dim")] if opening else []


def _account(account: Json, now: str) -> list[list[Cell]]:
    """One row for each quota window. The first also has what is true of the whole account."""
    state, style = account["state"], _STATE_STYLES.get(account["state"], "")
    notes = [_IN_OTHER_COLUMNS.sub("", part) for part in account["reason"].split("; ")]
    if account["last_resort"] and state != "draining":
        style, notes = "yellow", ["last resort", *notes]
    if state == "cooling_down":
        notes.append(f"{'tried again' if account['return_is_guess'] else 'back'} {until(account['resets_at'], now)}")
    if account["reserve"]:
        notes.append(f"keeps {account['reserve']:.0%} in reserve")
    name = [Cell(account["label"], "bold"), Cell(state, style)]
    model = [Cell(account["model"]), Cell(f"{account['window']:,}" if account["window"] else "unknown")]
    rows = []
    for window in account["quota_windows"]:
        if window["burn_per_hour"] and account["can_serve"]:
            end = f"runs out {until(window['runs_out_at'], now)}" if window["runs_out_at"] else "lasts until its reset"
            notes.append(f"{window['burn_per_hour']:.0%} an hour, {end}")
        used = Cell(f"{window['used']:.0%}", style if window["used"] == account["used"] else "", window["used"])
        reset = Cell(f"resets {until(window['resets_at'], now)}" if window["resets_at"] else "-")
        rows.append([*name, Cell(window["label"]), used, reset, *model, Cell("; ".join(filter(None, notes)))])
        name, model, notes = [_BLANK] * 2, [_BLANK] * 2, []
    return rows or [[*name, Cell("-"), Cell("unknown", "dim"), Cell("-"), *model, Cell("; ".join(filter(None, notes)))]]


def _outcome(event: Json, now: str) -> str:
    verb, by = ("failed", "on") if event["kind"] == "error" else ("served", "by")
    account = f" {by} {_short(event['account'])}" if event["account"] else ""
    move = f" after leaving {_short(event['previous'])}" if event["previous"] else ""
    return f"{_role(event)}{verb}{account}{move}, {ago(event['at'], now)}"


def _role(event: Json) -> str:
    return "sub-agent " if event["sub_agent"] else "side call " if event["side_call"] else ""


def _verdict(verdict: Json, decision: Json) -> list[Cell]:
    outcome = Cell("eligible") if verdict["eligible"] else Cell("ineligible", "red")
    if decision["kind"] == "turn" and verdict["id"] == decision["account"]:
        outcome = Cell("served, compacted" if decision["tokens_after"] else "served", "green")
    return [
        Cell(_short(verdict["id"]), "bold"),
        outcome,
        Cell(when(verdict["retry_at"], decision["now"]) if verdict["retry_at"] else "-"),
        Cell(verdict["reason"]),
    ]


def _event(event: Json, now: str) -> list[list[Cell]]:
    """One row, and one more for each failed attempt."""
    what = ", ".join(event["actions"]) if event["kind"] == "turn" else event["kind"].replace("_", " ")
    what = _role(event) + (what.replace("switched", "failed over" if event["first_turn"] else "switched") or "served")
    row = [
        Cell(ago(event["at"], now), "dim"),
        Cell(event["combo"] or "-"),
        Cell(event["session"] or "-"),
        Cell(_sender(event)),
        Cell(_short(" -> ".join(filter(None, [event["previous"], event["account"]]))) or "-"),
        Cell(": ".join(filter(None, [what, _short(event["reason"])])), _KIND_STYLES.get(event["kind"], "")),
    ]
    return [row, *([*[_BLANK] * 5, Cell(_attempt(attempt), "dim")] for attempt in event["failed"])]


def _attempt(attempt: Json) -> str:
    fault = attempt["fault"] + (f" (HTTP {attempt['status']})" if attempt["status"] else "")
    return ": ".join(filter(None, [_short(attempt["account"]), fault, attempt["message"]]))


def _compaction(event: Json) -> str:
    done = event["compaction"]
    parts = [f"{done['dropped']} items dropped, {done['masked']} masked, {done['kept']} kept"]
    parts += ["tool descriptions cut"] * done["tools_cut"] + [f"{event['recalls']} recalled"] * bool(event["recalls"])
    return f"by {done['method']}; {'; '.join(parts)}"


def _sender(row: Json) -> str:
    name = row["key_alias"] or row["user"] or row["caller"] or "-"
    name = f"{row['end_user']} via {name}" if row["end_user"] else name
    team = row["team_alias"] or row["team"]
    return f"{name} ({team})" if team else name


def _short(text: str) -> str:
    """`text` with each account id that LiteLLM made up cut to its start, which the orders take too."""
    return _MADE_UP_ID.sub(r"\1", text)


def _more(page: Json) -> list[Piece]:
    return [Cell("There may be more: raise --limit.", "dim")] if page["next"] else []
