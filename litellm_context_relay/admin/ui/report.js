
// The report, and the orders that are in force.

function reportCard(report) {
  const number = (value) => value.toLocaleString("en");
  const figures = {
    Requests: number(report.requests),
    "Errors absorbed": number(report.errors_absorbed),
    "Errors seen": number(report.errors),
    Moves: number(report.moves),
    Handoffs: number(report.handoffs),
    Compactions: number(report.compactions),
    Recalls: number(report.recalls),
    "Cost of summaries": `$${report.summary_cost.toFixed(2)}`,
  };
  const cells = (tag, texts) => el("tr", {}, texts.map((text) => el(tag, {}, el("bdi", {}, text))));
  const rows = report.callers.slice(0, 50).flatMap((caller) => caller.accounts.map((used, at) =>
    cells("td", [at ? "" : sender(caller), named(used.account ?? "none"), number(used.requests), number(used.input_tokens + used.output_tokens)])));
  return [
    el("dl.figures", {}, Object.entries(figures).map(([name, value]) => el("div", {}, el("dt.soft.small", {}, name), el("dd", {}, value)))),
    report.observed_requests && el("p.row.soft.small", {}, `For ${count(report.observed_requests, "request")} in observe mode, these are what would have been.`),
    rows.length && el("table", {}, el("thead", {}, cells("th", ["Who", "Account", "Requests", "Tokens"])), el("tbody", {}, rows)),
    report.callers.length > 50 && el("p.row.soft.small", {}, `The command context-relay report lists all ${count(report.callers.length, "caller")}.`),
  ];
}

function orderList(orders) {
  return orders.length ? el("ul", {}, orders.map(orderRow)) : el("p.empty", {}, "None. The config decides.");
}

function orderRow({ order, combo, account, session, mode, orphaned }) {
  const [text, route, body] = {
    disable: [`${account} is disabled`, "enable", { account }],
    use: [`${combo} prefers ${account}`, "use", { combo, account: null, session }],
    mode: [`${combo ?? "Every combo"} is in mode ${mode}`, "mode", { mode: null, combo }],
  }[order];
  const question = order === "mode" && !combo ? "Put every combo back in the mode of the config?" : null;
  return el("li.row.heading", { "data-key": `${order} ${combo} ${account} ${session}` },
    el("div", {},
      el("p", {}, named(text), session && [" for ", sessionLink(session)]),
      orphaned && el("p.soft.small", {}, "Its account or combo no longer exists.")),
    orderButton("Undo", route, body, { name: named(`Undo: ${text}${session ? ` for ${session}` : ""}`), question }));
}
