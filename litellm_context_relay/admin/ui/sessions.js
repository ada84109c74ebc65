
// The list of sessions, and the dialog about one of them.

const sender = ({ key_alias: alias, user, caller, team, team_alias: teamAlias, end_user: endUser }) =>
  [[endUser, alias ?? user ?? caller].filter(Boolean).join(" via "), teamAlias ?? team].filter(Boolean).join(" · ");

function sessionList(page, search) {
  if (!page.sessions.length && !page.next) {
    return el("p.empty", {}, search ? ["No session of the last day matches. Look it up as an id: ", sessionLink({ session: search })] : "None in the last day.");
  }
  return [el("ul", {}, page.sessions.map(sessionRow)), moreButton("sessions", page, "Show older")];
}

function sessionRow(row) {
  const shortened = row.actions.includes("compacted") || row.actions.includes("continued");
  return el("li.row", { "data-key": `${row.session} ${row.combo} ${row.caller} ${row.end_user}` },
    el("div.line.spread", {},
      el("span.line", {}, sessionLink(row.at ? conversationOf(row) : row),
        shortened && el("span.pill.compaction", {}, "compacted"),
        row.preferred && el("span.pill.move", {}, named(`${observing.has(row.combo) ? "would prefer" : "prefers"} ${row.preferred}`))),
      row.at && el("span.soft.small", {}, clock(row.at, "ago"))),
    el("p.soft.small.text", {}, [row.combo, row.account && named(`on ${row.account}`), sender(row)].filter(Boolean).join(" · ")));
}

/** `decision` is an Error where the last request has expired, which its events and orders may have outlived. */
function sessionDetails(query, decision, page, orders) {
  const known = !(decision instanceof Error);
  const part = (title, ...content) => el("section", { "data-key": title, "aria-label": title }, el("h3", {}, title), ...content);
  const unlisted = (known ? decision.related : []).filter(({ at }) => !page.events.some((event) => event.at === at));
  const events = [...page.events, ...unlisted].sort((one, other) => Date.parse(other.at) - Date.parse(one.at));
  const gone = missingHistory(page, known);
  return [
    known ? part("Last request", lastRequest(decision, events)) : el("p.error", {}, decision.message),
    orders.length && part("Orders", el("ul", {}, orders.map(standingOrder))),
    (events.length || gone) && part("History", gone && el("p.urgent.small", {}, gone), el("ol", {}, withRecalls(events).map((event) => eventRow(event, false)))),
    (known || events.length || orders.length) && forgetButton(query, known && sender(decision)),
  ];
}

/** What to say where a session's events may not be all that it has had. */
function missingHistory({ events, next, complete_since: since }, known) {
  if (next) return `Only the newest ${events.length} events are shown.`;
  const start = events.findLast((event) => event.first_turn);
  if (!since || (start && Date.parse(start.at) >= Date.parse(since))) return known && !start && "Its first request is no longer kept.";
  return (known || events.length) && `Moves and other events from before ${moment(since)} may be gone: the proxy keeps only its newest.`;
}

/** Oldest first, each compaction with the recalls that were made until the next. */
function withRecalls(newestFirst) {
  const events = newestFirst.map((event) => ({ ...event })).reverse();
  let current = null;
  for (const event of events.filter((one) => !roleOf(one))) {
    if (event.rung || (event.compaction && (!current || event.actions.includes("switched")))) current = Object.assign(event, { recalled: 0 });
    if (current) current.recalled += event.recalls;
  }
  return events;
}

function lastRequest(decision, events) {
  const [, title] = summarise(decision);
  const made = events.find((event) => event.rung && !roleOf(event));
  const sizes = ({ tokens_before: before, tokens_after: after }) => `${before.toLocaleString("en")} → ${count(after, "token")}`;
  const reused = decision.tokens_after && !decision.rung && made?.tokens_after && sizes(made) !== sizes(decision);
  return [
    el("p", {}, el("strong", {}, named(title)), rolePill(decision), el("span.soft.text", {}, ` · ${decision.combo} · ${sender(decision)} · `, clock(decision.at, "ago"))),
    el("p.text", {}, named(withoutWaits(decision.reason)) || "It was the first choice."),
    reused && el("p.soft.small", {}, `It reused the compaction of ${sizes(made)}. Its sizes differ because they include what was added since.`),
    failedAttempts(decision),
    el("p.soft.small", {}, `The accounts as they stood at ${moment(decision.at)}:`),
    el("ul", {}, decision.accounts.map((verdict) => verdictRow(decision, verdict))),
  ];
}

function verdictRow(decision, { id, eligible, reason, retry_at: retry }) {
  const { session, combo } = decision;
  const served = decision.kind === "turn" && id === decision.account;
  const [tone, word] = served ? ["move", decision.tokens_after ? "Served, compacted" : "Served"] : eligible ? ["ready", "Eligible"] : ["failure", "Ineligible"];
  const pressed = decision.preferred[combo] === id;
  const back = retry && (Date.parse(retry) > proxyNow() ? [", back ", clock(retry, "until")] : [`, until ${moment(retry)}, which has passed`]);
  return el("li.verdict.heading", { "data-key": id },
    el("div", {},
      el("div.line", {}, el("strong", {}, named(id)), el(`span.pill.${tone}`, {}, word)),
      el("p.soft.small.text", {}, withoutWaits(reason), back)),
    orderButton("Use", "use", { combo, account: pressed ? null : id, session }, { name: named(`Use ${id} for this session`), pressed }));
}

function forgetButton({ session, combo, caller, end_user: endUser }, who) {
  const whose = [combo ? `in ${combo}` : "in every combo", caller ? `for ${who || `caller ${caller}`}` : "for every caller"].join(", ");
  const others = endUser ? " Other end users of this key who send the same id are forgotten too." : "";
  const question = `Delete all that is stored about session ${session} ${whose}?${others} This cannot be undone.`;
  return el("p", { "data-key": "forget" }, orderButton("Forget this session", "forget", { session, combo, caller }, { selector: "button.danger", question }));
}
