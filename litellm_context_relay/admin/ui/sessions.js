
// The list of sessions, and the dialog about one of them.

const sender = ({ key_alias: alias, user, caller, team, team_alias: teamAlias }) =>
  [alias ?? user ?? caller, teamAlias ?? team].filter(Boolean).join(" · ");

function sessionList(page, searching) {
  if (!page.sessions.length && !page.next) return el("p.empty", {}, searching ? "No session matches." : "None in the last day.");
  return [el("ul", {}, page.sessions.map(sessionRow)), moreButton("sessions", page, "Show older")];
}

function sessionRow(row) {
  const shortened = row.actions.includes("compacted") || row.actions.includes("continued");
  return el("li.row", { "data-key": `${row.session} ${row.combo} ${row.caller}` },
    el("div.line.spread", {},
      el("span.line", {}, sessionLink(row.session),
        shortened && el("span.pill.compaction", {}, "compacted"),
        row.preferred && el("span.pill.move", {}, named(`prefers ${row.preferred}`))),
      row.at && el("span.soft.small", {}, clock(row.at, "ago"))),
    el("p.soft.small.text", {}, [row.combo, row.account && named(`on ${row.account}`), sender(row)].filter(Boolean).join(" · ")));
}

/** `decision` is an Error where the last request has expired, which its events and orders may have outlived. */
function sessionDetails(session, decision, events, orders) {
  const known = !(decision instanceof Error);
  const part = (title, ...content) => el("section", { "data-key": title, "aria-label": title }, el("h3", {}, title), ...content);
  return [
    known ? part("Last request", lastRequest(decision, events)) : el("p.error", {}, decision.message),
    orders.length && part("Orders", el("ul", {}, orders.map(orderRow))),
    events.length && part("History", el("ol", {}, withRecalls(events).map((event) => eventRow(event, false)))),
    (known || events.length || orders.length) && forgetButton(session),
  ];
}

/** Oldest first, each compaction with the recalls that were made until the next. */
function withRecalls(newestFirst) {
  const events = newestFirst.map((event) => ({ ...event })).reverse();
  let current = null;
  for (const event of events) {
    if (event.rung || (event.compaction && (!current || event.actions.includes("switched")))) current = Object.assign(event, { recalled: 0 });
    if (current) current.recalled += event.recalls;
  }
  return events;
}

function lastRequest(decision, events) {
  const [, title] = summarise(decision);
  const made = events.find((event) => event.rung);
  const sizes = ({ tokens_before: before, tokens_after: after }) => `${before.toLocaleString("en")} → ${count(after, "token")}`;
  const reused = decision.tokens_after && !decision.rung && made?.tokens_after && sizes(made) !== sizes(decision);
  return [
    el("p", {}, el("strong", {}, named(title)), el("span.soft", {}, ` · ${decision.combo} · `, clock(decision.at, "ago"))),
    el("p.text", {}, named(withoutWaits(decision.reason)) || "It was the first choice."),
    reused && el("p.soft.small", {}, `It reused the compaction of ${sizes(made)}. Its sizes differ because they include what was added since.`),
    failedAttempts(decision),
    el("p.soft.small", {}, `The accounts as they stood at ${timeOfDay(decision.at)}:`),
    el("ul", {}, decision.accounts.map((verdict) => verdictRow(decision, verdict))),
  ];
}

function verdictRow(decision, { id, eligible, reason, retry_at: retry }) {
  const { session, combo } = decision;
  const served = decision.kind === "turn" && id === decision.account;
  const [tone, word] = served ? ["move", decision.tokens_after ? "Served, compacted" : "Served"] : eligible ? ["ready", "Eligible"] : ["failure", "Ineligible"];
  const pressed = decision.preferred[combo] === id;
  const back = retry && (Date.parse(retry) > proxyNow() ? [", back ", clock(retry, "until")] : [`, until ${timeOfDay(retry)}, which has passed`]);
  return el("li.verdict.heading", { "data-key": id },
    el("div", {},
      el("div.line", {}, el("strong", {}, named(id)), el(`span.pill.${tone}`, {}, word)),
      el("p.soft.small.text", {}, withoutWaits(reason), back)),
    orderButton("Use", "use", { combo, account: pressed ? null : id, session }, { name: named(`Use ${id} for this session`), pressed }));
}

function forgetButton(session) {
  const question = `Delete all that is stored about session ${session}? This cannot be undone.`;
  return el("p", { "data-key": "forget" }, orderButton("Forget this session", "forget", { session }, { selector: "button.danger", question }));
}
