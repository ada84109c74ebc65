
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

function comboCards(combos) {
  const none = "No combos. Set routing_strategy: context-relay in the proxy's router_settings.";
  return combos.length ? combos.map(comboCard) : el("p.card.empty", {}, none);
}

function comboCard(combo) {
  const mode = (label, value) => orderButton(label, "mode", { mode: value, combo: combo.name }, { pressed: combo.mode === value });
  const { handoff_threshold: handoff, rotate_threshold: rotate } = combo.thresholds;
  return el("article.card.combo", { "data-key": combo.name, "aria-label": combo.name },
    el("div.heading", {},
      el("div", {}, el("h3", {}, combo.name), headline(combo)),
      el("div.buttons", { role: "group", "aria-label": `Mode of ${combo.name}` }, mode("Relay", "on"), mode("Observe", "observe"))),
    el("ul", {}, combo.accounts.map((account) => accountRow(combo, account))),
    el("p.legend.line.soft.small", {},
      el("i", {}), `handoff from ${percent(handoff)}`, el("i.last", {}), `last resort from ${percent(rotate)}`));
}

function headline(combo) {
  const serving = combo.serving.join(", ");
  if (combo.mode === "observe") return el("p.soft", {}, `Only observing. The relay would use ${serving || "no account"}.`);
  return serving ? el("p.soft", {}, "New sessions go to ", el("strong", {}, serving)) : el("p.error", {}, "No account can serve");
}

function accountRow(combo, account) {
  const serving = combo.mode === "on" && combo.serving.includes(account.id);
  const model = [account.model, account.window && count(account.window, "token")].filter(Boolean).join(" · ");
  return el(`li.account.${account.state}${serving ? ".serving" : ""}`, { "data-key": account.id },
    el("div", {},
      el("div.line", {}, el("h4", {}, account.id), el("span.pill.dot", {}, STATES[account.state] ?? account.state)),
      el("p.soft.small", {}, model)),
    quota(account, combo.thresholds),
    accountButtons(combo, account));
}

function quota(account, thresholds) {
  const { used, resets_at: resets, quota_windows: windows } = account;
  const at = (share) => `--at: ${(Math.min(share, 1) * 100).toFixed(1)}%`;
  const value = used === null ? {} : { role: "meter", "aria-label": `Quota of ${account.id}`, "aria-valuenow": Math.min(Math.round(used * 100), 100) };
  // The pill, the figure and the countdown already say these.
  const said = /^(ready|\d+% of quota used|disabled by an operator|missing credentials)$|, back in .*$/;
  const notes = account.reason.split("; ").map((part) => part.replace(said, "")).filter(Boolean);
  return el("div.soft.small", {},
    el("div.line.spread", {},
      used === null ? el("span", {}, "No quota reading") : el("span", {}, el("span.figure", {}, percent(used)), " used"),
      resets && el("span", {}, account.state === "cooling_down" ? "back " : "resets ", clock(resets, "until"))),
    el("div.meter", value,
      el("div.fill", { style: at(used ?? 0) }),
      el("div.mark", { style: at(thresholds.handoff_threshold) }),
      el("div.mark.last", { style: at(thresholds.rotate_threshold) })),
    el("p", {}, [...notes, ...(windows.length > 1 ? windows.map((one) => `${one.name}: ${percent(one.used)}`) : [])].join(" · ")));
}

function accountButtons(combo, { id, state }) {
  const preferred = combo.preferred === id;
  const [label, route] = state === "disabled" ? ["Enable", "enable"] : ["Disable", "disable"];
  return el("div.buttons", {},
    orderButton("Use", "use", { combo: combo.name, account: preferred ? null : id }, { name: `Use ${id}`, pressed: preferred }),
    orderButton("Reset", "reset", { account: id }, { name: `Reset ${id}` }),
    orderButton(label, route, { account: id }, { selector: "button.switch", name: `${label} ${id}` }));
}
