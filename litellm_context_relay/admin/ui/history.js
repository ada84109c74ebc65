
// What has happened: the timeline, live handoffs, and one session's last decision.

/** An event's tone and title. */
function summarise({ kind, actions, account, previous, rung }) {
  if (kind === "turn") {
    const extras = [actions.includes("handoff") && "with a handoff", actions.includes("compacted") && "compacted", actions.includes("continued") && "continued"];
    if (actions.includes("switched")) return ["move", [`Moved ${previous} → ${account}`, ...extras.filter(Boolean)].join(", ")];
    if (rung) return ["compaction", `Compacted for ${account}`];
    if (actions.includes("waited")) return ["warning", `Waited for ${account ?? "a fallback"}`];
    return ["ready", `Served by ${account ?? "a fallback"}`];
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

function timeline(page) {
  if (!page.events.length && !page.next) return el("p.empty", {}, "Nothing yet. First requests, moves, compactions and orders appear here.");
  return [el("ol", {}, page.events.map(eventRow)), moreButton("events", page, "Show older")];
}

function eventRow(event) {
  const [tone, title] = summarise(event);
  const waiting = event.retry_at && Date.parse(event.retry_at) > Date.now() + clockOffset;
  return el(`li.event.${tone}`, { "data-key": `${event.at} ${event.kind} ${event.session}` },
    el("div.line.spread", {}, el("strong", {}, title), el("span.soft.small", {}, clock(event.at, "ago"))),
    event.reason && el("p.small.text", {}, event.reason),
    waiting && el("p.small", {}, "Next try ", clock(event.retry_at, "until")),
    event.combo && el("p.soft.small", {}, event.combo, event.session && " · ", event.session && sessionLink(event.session)));
}

function handoffList(page) {
  if (!page.handoffs.length && !page.next) return el("p.empty", {}, "None. One is written when a session's account nears its limit.");
  return [el("ul", {}, page.handoffs.map(handoffRow)), moreButton("handoffs", page, "Look for more")];
}

function handoffRow(handoff) {
  const list = (title, items) => items.length ? [el("h4", {}, title), el("ul", {}, items.map((item) => el("li.text", {}, item)))] : [];
  return el("li.note", { "data-key": `${handoff.comboName} ${handoff.sessionId} ${handoff.generatedAt}` },
    el("div.line.spread", {},
      el("span", {}, sessionLink(handoff.sessionId), el("span.soft", {}, ` · ${handoff.comboName} · from ${handoff.fromAccount}`)),
      el("span.soft.small", {}, "expires ", clock(handoff.expiresAt, "until"))),
    el("p.text", {}, handoff.summary),
    el("details", {},
      el("summary.small", {}, `Notes on ${count(handoff.messageCount, "message")}, by ${handoff.model}`),
      list("Progress", [handoff.taskProgress].filter(Boolean)),
      list("Decisions", handoff.keyDecisions),
      list("In use", handoff.activeEntities)));
}

const moreButton = (listing, page, label) => page.next && el("p.more", {}, el("button", { "data-more": listing }, label));

function explanation(decision) {
  const { session, combo } = decision;
  const [, title] = summarise(decision);
  return [
    el("p", {}, el("strong", {}, title), el("span.soft", {}, ` · ${combo} · `, clock(decision.at, "ago"))),
    el("p.text", {}, decision.reason || "It was the first choice."),
    el("ul", {}, decision.accounts.map((verdict) => verdictRow(decision, verdict))),
    forgetButton(session),
  ];
}

function verdictRow(decision, { id, eligible, reason, retry_at: retry }) {
  const { session, combo } = decision;
  const served = decision.kind === "turn" && id === decision.account;
  const [tone, word] = served ? ["move", decision.tokens_after ? "Served, compacted" : "Served"] : eligible ? ["ready", "Eligible"] : ["failure", "Ineligible"];
  const pressed = decision.preferred[combo] === id;
  return el("li.verdict.heading", { "data-key": id },
    el("div", {},
      el("div.line", {}, el("strong", {}, id), el(`span.pill.${tone}`, {}, word)),
      el("p.soft.small", {}, retry ? [reason.replace(/ in [^,]*$/, " "), clock(retry, "until")] : reason)),
    orderButton("Use", "use", { combo, account: pressed ? null : id, session }, { name: `Use ${id} for this session`, pressed }));
}

function forgetButton(session) {
  const question = `Delete all that is stored about session ${session}? This cannot be undone.`;
  return el("p", {}, orderButton("Forget this session", "forget", { session }, { selector: "button.danger", question }));
}
