
// The orders that have been given and not undone.

let observing = new Set(); // the combos in observe mode
let observedAccounts = new Set();

function standingOrders(orders) {
  return orders.length ? el("ul", {}, orders.map(standingOrder)) : el("p.empty", {}, "None. The config decides.");
}

function standingOrder({ order, combo, account, session, mode, orphaned }) {
  const [text, route, body, suspended] = {
    disable: [`${account} is disabled`, "enable", { account }, observedAccounts.has(account)],
    use: [`${combo} prefers ${account}`, "use", { combo, account: null, session }, observing.has(combo)],
    mode: [`${combo ?? "Every combo"} is in mode ${mode}`, "mode", { mode: null, combo }],
  }[order];
  const question = order === "mode" && !combo ? "Put every combo back in the mode of the config?" : null;
  return el("li.row.heading", { "data-key": `${order} ${combo} ${account} ${session}` },
    el("div", {},
      el("p", {}, named(text), session && [" for ", sessionLink({ session, combo })]),
      suspended && el("p.urgent.small", {}, "This does not hold in observe mode."),
      orphaned && el("p.soft.small", {}, "Its account or combo no longer exists.")),
    orderButton("Undo", route, body, { name: named(`Undo: ${text}${session ? ` for ${session}` : ""}`), question }));
}
