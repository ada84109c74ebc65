
// The status report: the store, the combos and their accounts.

const STATES = {
  ready: "Ready",
  warning: "Warning",
  draining: "Draining",
  cooling_down: "Cooling down",
  missing_credentials: "Missing credentials",
  disabled: "Disabled",
};

function storePill(store) {
  const name = { embedded: "Embedded store", redis: "Redis", sentinel: "Redis Sentinel", cluster: "Redis Cluster" }[store.kind];
  const [tone, word] = !store.healthy ? ["failure", "down"] : store.problem ? ["warning", "refuses writes"] : ["ready", "up"];
  return el(`span.pill.dot.${tone}`, { title: store.description }, `${name ?? store.kind} ${word}`);
}

function allModeButtons() {
  const button = (label, mode, question) => orderButton(label, "mode", { mode }, { question });
  return [
    button("Relay all", "on", "Let the relay route every combo?"),
    button("Observe all", "observe", "Let LiteLLM route every combo as stock, while the relay only reports?"),
    button("As configured", null, "Put every combo back in the mode of the config?"),
  ];
}

function comboCards(combos, histories) {
  const none = "No combos. Set routing_strategy: context-relay in the proxy's router_settings.";
  return combos.length ? combos.map((combo) => comboCard(combo, histories)) : el("p.card.empty", {}, none);
}

function comboCard(combo, histories) {
  const mode = (label, value) => orderButton(label, "mode", { mode: value, combo: combo.name }, { pressed: combo.mode === value });
  const { handoff_threshold: handoff, rotate_threshold: rotate } = combo.thresholds;
  return el("article.card.combo", { "data-key": combo.name, "aria-label": combo.name },
    el("div.heading", {},
      el("div", {}, el("h3", {}, combo.name), headline(combo),
        combo.runs_out_at && el("p.urgent", {}, "At the present rate it runs out ", clock(combo.runs_out_at, "until"))),
      el("div.buttons", { role: "group", "aria-label": `Mode of ${combo.name}` }, mode("Relay", "on"), mode("Observe", "observe"))),
    el("ul", {}, combo.accounts.map((account) => accountRow(combo, account, histories.get(account.id)))),
    el("p.legend.line.soft.small", {},
      el("i", {}), `handoff from ${percent(handoff)}`, el("i.last", {}), `last resort from ${percent(rotate)}`,
      combo.accounts.some((account) => account.reserve) && [el("i.reserve", {}), "reserve"]));
}

function headline(combo) {
  const serving = named(combo.serving.join(", "));
  if (combo.mode === "observe") return el("p.soft", {}, `Only observing. The relay would use ${serving || "no account"}.`);
  return serving ? el("p.soft", {}, "New sessions go to ", el("strong", {}, serving)) : el("p.error", {}, "No account can serve");
}

function accountRow(combo, account, points) {
  const serving = combo.mode === "on" && combo.serving.includes(account.id);
  const model = [account.model, account.window && count(account.window, "token")].filter(Boolean).join(" · ");
  const [tone, state] = stateOf(account);
  return el(`li.account.${tone}${serving ? ".serving" : ""}`, { "data-key": account.id },
    el("div", {},
      el("div.line", {}, el("h4", { title: account.id }, account.label), el("span.pill.dot", {}, state)),
      el("p.soft.small", {}, model)),
    quota(account, combo.thresholds),
    accountButtons(combo, account),
    chart(account, points));
}

/** An account's tone and the word on its pill. */
function stateOf({ state, last_resort: lastResort, reserve_only: reserveOnly, paused }) {
  if (paused) return ["disabled", "Paused"];
  if (reserveOnly) return ["cooling_down", "Reserve only"];
  return lastResort && state !== "draining" ? ["draining", "Last resort"] : [state, STATES[state] ?? state];
}

function quota(account, thresholds) {
  const { used, resets_at: resets, quota_windows: windows } = account;
  const usable = 1 - (account.reserve ?? 0); // thresholds count from what a caller may use
  const at = (share) => `--at: ${(Math.min(share, 1) * 100).toFixed(1)}%`;
  const value = used === null ? {} : { role: "meter", "aria-label": `Quota of ${account.label}`, "aria-valuenow": Math.min(Math.round(used * 100), 100) };
  // The pill, the figure and the countdown already say these.
  const said = /^(ready|\d+% of quota used.*|disabled by an operator|missing credentials)$|, back in .*$/;
  const notes = account.reason.split("; ").map((part) => part.replace(said, "")).filter(Boolean);
  return el("div.soft.small", {},
    el("div.line.spread", {},
      used === null ? el("span", {}, "No quota reading") : el("span", {}, el("span.figure", {}, percent(used)), " used"),
      resets && el("span", {}, account.state === "cooling_down" ? "back " : "resets ", clock(resets, "until"))),
    el("div.meter", value,
      el("div.fill", { style: at(used ?? 0) }),
      account.reserve && el("div.reserve", { style: at(usable) }),
      el("div.mark", { style: at(usable * thresholds.handoff_threshold) }),
      el("div.mark.last", { style: at(usable * thresholds.rotate_threshold) })),
    el("p", {}, [...notes, ...(windows.length > 1 ? windows.map((one) => `${one.name}: ${percent(one.used)}`) : [])].join(" · ")),
    outlook(account));
}

function accountButtons(combo, { id, label: name, state, paused, declared_quota: declared }) {
  const question = declared ? `Reset ${name}? The count of its declared quota starts again from zero. This cannot be undone.` : null;
  const preferred = combo.preferred === id;
  const [label, route] = state === "disabled" ? ["Enable", "enable"] : ["Disable", "disable"];
  return el("div.buttons", {},
    orderButton("Use", "use", { combo: combo.name, account: preferred ? null : id }, { name: `Use ${name}`, pressed: preferred }),
    orderButton("Reset", "reset", { account: id }, { name: `Reset ${name}`, question }),
    !paused && orderButton(label, route, { account: id }, { selector: "button.switch", name: `${label} ${name}` }));
}
