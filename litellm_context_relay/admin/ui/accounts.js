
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
  return combos.length ? combos.map((combo) => comboCard(combo, combos, histories)) : el("p.card.empty", {}, none);
}

function comboCard(combo, combos, histories) {
  const mode = (label, value) => orderButton(label, "mode", { mode: value, combo: combo.name }, { pressed: combo.mode === value });
  const { handoff_threshold: handoff, rotate_threshold: rotate } = combo.thresholds;
  const entry = (sample, text) => el("span.line", {}, el(sample, {}), text);
  const scale = timeScale(combo.accounts.map(({ id }) => histories.get(id)));
  return el("article.card.combo", { "data-key": combo.name, "aria-label": combo.name },
    el("div.heading", {},
      el("div", {}, el("h3", {}, combo.name), headline(combo), comboOutlook(combo)),
      el("div.buttons", { role: "group", "aria-label": `Mode of ${combo.name}` }, mode("Relay", "on"), mode("Observe", "observe"))),
    el("ul", {}, combo.accounts.map((account) => accountRow(combo, combos, account, histories.get(account.id), scale))),
    el("p.legend.line.soft.small", {},
      entry("i", `handoff from ${percent(handoff)}`), entry("i.last", `last resort from ${percent(rotate)}`),
      combo.accounts.some((account) => account.reserve) && entry("i.reserve", "reserve"), entry("i.reset", "reset")));
}

function headline(combo) {
  const serving = named(combo.serving.join(", "));
  if (combo.mode === "observe") return el("p.soft", {}, `Only observing. The relay would use ${serving || "no account"}.`);
  return serving ? el("p.soft", {}, "New sessions go to ", el("strong", {}, serving)) : el("p.error", {}, "No account can serve");
}

function comboOutlook({ outlook, outlook_reason: why, runs_out_at: runsOut }) {
  if (runsOut) return el("p.urgent", {}, "At the present rate it runs out ", clock(runsOut, "until"));
  const opening = { lasts: "At the present rate it lasts", unknown: "No forecast" }[outlook];
  return opening && el("p.soft", {}, el("strong", {}, opening), `: ${why}`);
}

function accountRow(combo, combos, account, points, scale) {
  const serving = combo.mode === "on" && combo.serving.includes(account.id);
  const model = [account.model, account.window && count(account.window, "token")].filter(Boolean).join(" · ");
  const [tone, state] = stateOf(account);
  const quotas = quotasOf(account, points ?? []);
  return el(`li.account.${tone}${serving ? ".serving" : ""}`, { "data-key": account.id },
    el("div", {},
      el("div.line", {}, el("h4", { title: account.id }, account.label), el("span.pill.dot", {}, state), el("span.soft.small", {}, model)),
      accountNotes(account, quotas)),
    accountButtons(combo, combos, account),
    quotas.map((quota) => el(`div.quota.${quotaTone(account, quota, combo.thresholds)}`, { "data-key": quota.label, role: "group", "aria-label": quota.label },
      quotaFigures(account, quota, combo.thresholds), chart(account, quota, points, scale))));
}

/** An account's tone and the word on its pill. */
function stateOf({ state, reason, last_resort: lastResort, reserve_only: reserveOnly, paused }) {
  if (paused) return ["disabled", "Paused"];
  if (reason.includes("does not hold in observe mode")) return ["warning", "Disabled, but still serving"];
  if (reserveOnly) return ["cooling_down", "Reserve only"];
  return lastResort && state !== "draining" ? ["draining", "Last resort"] : [state, STATES[state] ?? state];
}

/** The account's quota windows, then by their labels those of its last reading that hold no longer. */
function quotasOf(account, points) {
  const live = account.quota_windows.filter((quota) => !quota.rate_limit);
  const lapsed = Object.keys(points.at(-1)?.windows ?? {}).filter((label) => !live.some((quota) => quota.label === label));
  return [...live, ...lapsed.map((label) => ({ label }))];
}

function accountNotes(account, quotas) {
  // The pill, the figures and the countdown already say these.
  const said = /^(ready|\d+% of quota used.*|disabled by an operator|missing credentials)$|, back in .*$/;
  const limits = account.quota_windows.filter((quota) => quota.rate_limit);
  const notes = [
    ...account.reason.split("; ").map((part) => part.replace(said, "")),
    account.state === "cooling_down" && [account.return_is_guess ? "tried again " : "back ", clock(account.resets_at, "until")],
    ...limits.map(({ label, used, resets_at: resets }) => [`${label}: ${percent(used)} used`, resets && [", resets ", clock(resets, "until")]]),
    !quotas.length && !limits.length && "No quota reading",
    account.read_at && account.used !== null && ["read ", clock(account.read_at, "ago")],
  ].filter(Boolean);
  return el("p.soft.small", {}, notes.map((note, n) => [n && " · ", note]));
}

/** Each window has the colour of its own share, whatever the account's state. */
function quotaTone(account, { used }, thresholds) {
  if (used === undefined || account.state === "disabled") return "quiet";
  const fill = used / (1 - (account.reserve ?? 0));
  return fill >= 1 ? "failure" : fill >= thresholds.rotate_threshold ? "draining" : fill >= thresholds.handoff_threshold ? "warning" : "ready";
}

function quotaFigures(account, quota, thresholds) {
  const { label, used, resets_at: resets } = quota;
  if (used === undefined) return el("p.soft.small", {}, el("strong", {}, label), " · No quota reading since its reset");
  const usable = 1 - (account.reserve ?? 0); // thresholds count from what a caller may use
  const at = (share) => `--at: ${(Math.min(share, 1) * 100).toFixed(1)}%`;
  return el("div.soft.small", {},
    el("div.line.spread", {},
      el("span", {}, el("span.figure", {}, percent(used)), " of ", el("strong", {}, label)),
      resets && el("span", {}, "resets ", clock(resets, "until"))),
    el("div.meter", { role: "meter", "aria-label": `Quota of ${account.label}, ${label}`, "aria-valuenow": Math.min(Math.round(used * 100), 100) },
      el("div.fill", { style: at(used) }),
      account.reserve && el("div.reserve", { style: at(usable) }),
      el("div.mark", { style: at(usable * thresholds.handoff_threshold) }),
      el("div.mark.last", { style: at(usable * thresholds.rotate_threshold) })),
    account.can_serve && rate(quota, account.reserve));
}

function rate({ burn_per_hour: burn, runs_out_at: runsOut, resets_at: resets }, reserve) {
  if (!burn) return el("p", {}, burn === null ? "Too few recent readings for a rate" : "Not rising");
  const end = runsOut ? [reserve ? " · reaches its reserve " : " · runs out ", clock(runsOut, "until")] : resets && " · lasts until its reset";
  return el(runsOut ? "p.urgent" : "p", {}, `${burn < 0.01 ? "Under 1%" : percent(burn)} an hour`, end);
}

function accountButtons(combo, combos, account) {
  const { id, label: name } = account, preferred = combo.preferred === id;
  const [label, route, question] = account.state === "disabled" ? ["Enable", "enable"] : ["Disable", "disable", disableQuestion(account, combos)];
  return el("div.buttons", {},
    orderButton("Use", "use", { combo: combo.name, account: preferred ? null : id }, { name: `Use ${name}`, pressed: preferred }),
    orderButton("Reset", "reset", { account: id }, { name: `Reset ${name}`, question: resetQuestion(account) }),
    !account.paused && orderButton(label, route, { account: id }, { selector: "button.switch", name: `${label} ${name}`, question }));
}

function resetQuestion({ label, declared_quota: declared, pool_mates: mates }) {
  const shared = mates.length ? `, also for ${named(mates.join(", "))}, with which it is shared` : "";
  return [
    `Reset ${label}? Its cooldown, its quota reading and the limits learned from its errors are cleared.`,
    declared && `The count of its declared quota starts again from zero${shared}.`,
    "This cannot be undone.",
  ].filter(Boolean).join(" ");
}

/** Null unless a combo would be left with no account that can serve. */
function disableQuestion({ id, label }, combos) {
  const left = combos.filter(({ accounts }) => accounts.some((one) => one.id === id) && !accounts.some((one) => one.id !== id && one.can_serve));
  if (!left.length) return null;
  const others = left.flatMap(({ accounts }) => accounts).filter((one) => one.id !== id).map((one) => `${one.label}: ${stateOf(one)[1].toLowerCase()}`);
  const why = others.length ? ` (${others.join(", ")})` : "";
  const when = left.every(({ mode }) => mode === "observe") ? "Once observe mode ends, requests" : "Requests";
  return `Disable ${label}? No other account of ${left.map(({ name }) => name).join(" or ")} can serve${why}. ${when} will fail, or go to your fallbacks.`;
}
