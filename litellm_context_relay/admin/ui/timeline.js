
// What has happened: the timeline and live handoffs.

/** An event's tone and title. */
function summarise({ kind, actions, account, previous, rung, failed, recalls, first_turn: first, side_call: aside }) {
  if (kind === "turn") {
    const extras = { handoff: "with a handoff", compacted: "compacted", continued: "continued", adapted: "adapted", resumed: "resumed after a broken stream" };
    const marked = (title) => [title, ...actions.map((action) => extras[action])].filter(Boolean).join(", ");
    if (first && account && (previous || failed.length)) return ["warning", marked(`Started on ${account} after ${previous ?? failed[0].account} failed`)];
    if (actions.includes("switched")) return ["move", marked(`Moved ${previous} → ${account}`)];
    if (rung) return ["compaction", `Compacted for ${account}`];
    if (actions.includes("waited")) return ["warning", `Waited for ${account ?? "a fallback"}`];
    if (recalls) return ["compaction", `Served by ${account}, after ${count(recalls, "recall")}`];
    return [failed.length ? "warning" : "ready", marked(`${first && !aside ? "Started on" : "Served by"} ${account ?? "a fallback"}`)];
  }
  return {
    error: ["failure", account ? `Failed on ${account}` : "No account could serve"],
    handoff: ["handoff", `Handoff written on ${account}`],
    handoff_failed: ["failure", `Handoff failed on ${account}`],
    compaction: ["compaction", "Compacted ahead of a move"],
    order: ["quiet", "Order"],
    internal_error: ["failure", "Internal error, see the proxy's log"],
  }[kind] ?? ["quiet", kind];
}

const roleOf = (event) => event.sub_agent ? "sub-agent" : event.side_call ? "side call" : null;
const rolePill = (event) => roleOf(event) && [" ", el("span.pill.quiet", {}, roleOf(event))];

/** A wait such as "back in 1h" was true when it was written, and would mislead now. */
const withoutWaits = (reason) => reason.replace(/, back in \d+[dhms]( \d+[hms])?/g, "");

function timeline(page) {
  if (!page.events.length && !page.next) return el("p.empty", {}, "Nothing yet. Moves, compactions, errors and orders appear here.");
  return [el("ol", {}, page.events.map((event) => eventRow(event, true))), moreButton("events", page, "Show older"),
    !page.next && page.complete_since && el("p.more.soft.small", {}, "Older events may be gone: the proxy keeps only its newest.")];
}

function eventRow(event, linked) {
  const [tone, title] = summarise(event);
  const waiting = event.retry_at && Date.parse(event.retry_at) > proxyNow();
  const origin = [event.combo, sender({ ...event, caller: null })].filter(Boolean).join(" · ");
  return el(`li.event.${tone}`, { "data-key": `${event.at} ${event.kind} ${event.session}` },
    el("div.line.spread", {}, el("span", {}, el("strong", {}, named(title)), rolePill(event)), el("span.soft.small", {}, clock(event.at, "ago"))),
    event.reason && el("p.small.text", {}, named(withoutWaits(event.reason))),
    failedAttempts(event),
    event.compaction && "recalled" in event && el("p.small", {}, compactionNote(event)),
    waiting && el("p.small", {}, "Next try ", clock(event.retry_at, "until")),
    origin && el("p.soft.small", {}, linked && event.session && [sessionLink(event.kind === "turn" || event.kind === "error" ? conversationOf(event) : event), " · "], el("bdi", {}, origin)));
}

function failedAttempts({ failed }) {
  return failed.map(({ account, fault, status, message }) =>
    el("p.attempt.soft.small.text", {}, named(`${account}: ${fault}`), status && ` (HTTP ${status})`, message && [": ", el("q", {}, message)]));
}

function compactionNote({ compaction: { method, dropped, masked, kept, tools_cut: toolsCut }, recalled }) {
  const tools = toolsCut ? "; tool descriptions cut" : "";
  return `By ${method}: ${count(dropped, "item")} dropped, ${masked} masked, ${kept} kept${tools}; ${count(recalled, "recall")} since.`;
}

function handoffList(page) {
  if (!page.handoffs.length && !page.next) return el("p.empty", {}, "None. One is written when a session's account nears its limit.");
  return [el("ul", {}, page.handoffs.map(handoffRow)), moreButton("handoffs", page, "Look for more")];
}

function handoffRow(handoff) {
  const list = (title, items) => items.length ? [el("h4", {}, title), el("ul", {}, items.map((item) => el("li.text", {}, item)))] : [];
  return el("li.note.row", { "data-key": `${handoff.comboName} ${handoff.sessionId} ${handoff.generatedAt}` },
    el("div.line.spread", {},
      el("span", {}, sessionLink({ session: handoff.sessionId, combo: handoff.comboName, caller: handoff.caller }), el("span.soft", {}, named(` · ${handoff.comboName} · from ${handoff.fromAccount}`))),
      el("span.soft.small", {}, "expires ", clock(handoff.expiresAt, "until"))),
    el("p.text", {}, handoff.summary),
    el("details", {},
      el("summary.small", {}, `Notes on ${count(handoff.messageCount, "message")}, by ${handoff.model}`),
      list("Progress", [handoff.taskProgress].filter(Boolean)),
      list("Decisions", handoff.keyDecisions),
      list("In use", handoff.activeEntities)));
}

const moreButton = (listing, page, label) => page.next && el("p.more", {}, el("button", { "data-more": listing }, label));
