
// The report.

const MOST_CALLERS = 50;

/** Whole cents, or two digits of an amount under ten cents, so that a small cost never reads as nothing. */
function dollars(amount) {
  const digits = amount && amount < 0.1 ? { maximumSignificantDigits: 2 } : {};
  return amount.toLocaleString("en", { style: "currency", currency: "USD", ...digits });
}

function reportCard(report) {
  const number = (value) => value.toLocaleString("en");
  const brief = (value) => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
  const moment = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const figures = {
    Cost: dollars(report.cost),
    Tokens: brief(report.input_tokens + report.output_tokens),
    "Cached input": brief(report.cached_tokens),
    "Cold input": brief(report.cold_tokens),
    Requests: number(report.requests),
    "Errors absorbed": number(report.errors_absorbed),
    "Errors seen": number(report.errors),
    Moves: number(report.moves),
    Handoffs: number(report.handoffs),
    Compactions: number(report.compactions),
    Recalls: number(report.recalls),
    "Cost of summaries": dollars(report.summary_cost),
  };
  const cells = (tag, texts) => el("tr", {}, texts.map((text) => el(tag, {}, el("bdi", {}, text))));
  const rows = report.callers.slice(0, MOST_CALLERS).flatMap((caller) => caller.accounts.map((used, at) => cells("td",
    [at ? "" : sender(caller), named(used.account ?? "none"), number(used.requests), brief(used.input_tokens + used.output_tokens), dollars(used.cost)])));
  return [
    el("dl.figures", {}, Object.entries(figures).map(([name, value]) => el("div", {}, el("dt.soft.small", {}, name), el("dd", {}, value)))),
    el("p.row.soft.small", {}, `From ${moment(report.since)} to ${moment(report.now)}. Cold input was read afresh because of a move or a new compaction.`),
    report.observed_requests && el("p.row.soft.small", {}, `For ${count(report.observed_requests, "request")} in observe mode, these are what would have been.`),
    rows.length && el("table", {}, el("thead", {}, cells("th", ["Who", "Account", "Requests", "Tokens", "Cost"])), el("tbody", {}, rows)),
    report.callers.length > MOST_CALLERS && el("p.row.soft.small", {}, `The command context-relay report lists all ${count(report.callers.length, "caller")}.`),
  ];
}
