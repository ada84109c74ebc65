
// Reads the routes, and keeps the page up to date.

const POLL_MS = 3000;
const SLOW_MS = 30000; // handoffs, the report and the charts cost more, so they wait this long unless something changed
const STALE_MS = 20000;
const PAGE = 15;
const LISTS = ["orders", "events", "sessions", "handoffs", "report"];

const pages = { events: 1, handoffs: 1, sessions: 1 };
const histories = new Map(); // by account, the points of its chart
const lastRead = new Map(); // by the name of a slow read: when it was made, and after which change
let key = "";
let round = 0;
let updatedAt = null;
let trouble = ""; // why the last round of polling failed
let shownSession = null; // the query of the conversation in the dialog
let pollTimer;

class HttpError extends Error {
  constructor(status, body) {
    const ours = typeof body?.detail === "string";
    super(ours ? body.detail : `The proxy answered with HTTP ${status}.`);
    // LiteLLM without a database answers a wrong key with 400.
    this.aboutKey = status === 401 || status === 403 || (status === 400 && !ours);
    this.status = status;
  }
}

/** Routes are relative to this page, so they work under any root path. */
async function request(route, body) {
  const headers = { authorization: `Bearer ${key}`, "content-type": "application/json" };
  const options = { method: body ? "POST" : "GET", body: body && JSON.stringify(body), headers, redirect: "error" };
  const reply = await fetch(route, { ...options, signal: AbortSignal.timeout(15000) }).catch(() => {
    throw new Error("The proxy does not answer.");
  });
  const answer = await reply.json().catch(() => null);
  if (!reply.ok || !answer) throw new HttpError(reply.status, answer);
  return answer;
}

/** A GET for one round of polling. Once a later round has begun it throws, so that no old answer is shown. */
function reader() {
  const mine = ++round;
  const read = async (route, query = {}) => {
    const answer = await request(`${route}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value !== undefined))}`);
    if (read.overtaken()) throw new Error("A later round has begun.");
    return answer;
  };
  return Object.assign(read, { overtaken: () => mine !== round });
}

/** Resolves to true if this round has shown all that it read, and no later one has taken its place. */
async function refresh() {
  clearTimeout(pollTimer);
  const read = reader();
  try {
    const status = await read("status");
    showStatus(status);
    if (status.store.healthy) await showStored(read, status);
    else showStoreDown();
    [updatedAt, trouble] = [proxyNow(), ""];
    showTrouble(storeTrouble(status.store));
  } catch (error) {
    if (read.overtaken()) return;
    if (error.aboutKey) return signOut(error.status === 403 ? "That is not an admin's key." : "The proxy did not take that key.");
    trouble = `${error.message} Trying again.`;
    showTrouble(trouble);
    byId("sign-out").hidden = false;
  }
  showAge();
  if (!document.hidden) pollTimer = setTimeout(refresh, POLL_MS);
  return !trouble;
}

function refreshAll() {
  lastRead.clear();
  if (key) refresh();
}

function showTrouble(text, ...more) {
  for (const id of ["trouble", "session-trouble"]) patch(byId(id), text && el("span", {}, text, more.map((part) => part.cloneNode?.(true) ?? part)));
}

/** Figures grow old when the proxy does not answer, and also while the tab is hidden or the machine sleeps. */
function showAge() {
  const stale = updatedAt !== null && Boolean(trouble || proxyNow() - updatedAt > STALE_MS);
  document.body.classList.toggle("stale", stale);
  if (stale || trouble) patch(byId("store"), el("span.pill.dot.failure", {}, trouble ? "Not connected" : "Out of date"));
  if (stale) showTrouble(trouble || "Waiting for the proxy.", " These figures are from ", clock(new Date(updatedAt).toISOString(), "ago"), ` (${moment(updatedAt)}).`);
}

function storeTrouble({ healthy, problem }) {
  if (!healthy) return `${problem}. Requests are still served. Accounts are shown as one worker last knew them.`;
  return problem ? `Redis refuses writes: ${problem}` : "";
}

function showStatus({ now, store, combos }) {
  clockOffset = Date.parse(now) - Date.now();
  labels = combos.flatMap((combo) => combo.accounts).filter(({ id, label }) => id !== label);
  const observed = combos.filter(({ mode }) => mode === "observe");
  observing = new Set(observed.map(({ name }) => name));
  observedAccounts = new Set(observed.flatMap(({ accounts }) => accounts.map(({ id }) => id)));
  patch(byId("store"), storePill(store));
  patch(byId("all-modes"), allModeButtons());
  patch(byId("combos"), comboCards(combos, histories));
  if (byId("board").hidden) {
    showBoard(true);
    remember(key);
    byId("combos-title").focus({ preventScroll: true });
  }
}

function showStoreDown() {
  for (const id of LISTS) patch(byId(id), el("p.empty", {}, "Not available while Redis is down."));
  lastRead.clear();
}

async function showStored(read, status) {
  const { orders } = await read("orders");
  if (shownSession !== null) await showSession(read, shownSession, orders);
  patch(byId("orders"), standingOrders(orders));
  const events = await listing(read, "events");
  patch(byId("events"), timeline(events));
  const search = byId("search").value.trim();
  patch(byId("sessions"), sessionList(await listing(read, "sessions", { search }), search));

  const handedOff = events.events.find(({ kind, actions }) => kind === "handoff" || actions.includes("handoff"))?.at;
  await seldom("handoffs", handedOff, async () => patch(byId("handoffs"), handoffList(await listing(read, "handoffs"))));
  await seldom("report", null, async () => patch(byId("report"), reportCard(await read("report", { since: byId("report-span").value }))));
  await readHistories(read, status.combos);
  patch(byId("combos"), comboCards(status.combos, histories));
}

/** Does `work` if `version` has changed since the last time, or that is long ago. */
async function seldom(name, version, work) {
  const last = lastRead.get(name);
  if (last && last.version === version && Date.now() - last.at < SLOW_MS) return;
  await work();
  lastRead.set(name, { version, at: Date.now() });
}

async function listing(read, route, query = {}) {
  const whole = { [route]: [], next: null };
  for (let n = 0; n < pages[route] && (n === 0 || whole.next); n++) {
    const page = await read(route, { ...query, limit: PAGE, ...(whole.next && { cursor: whole.next }) });
    whole[route].push(...page[route]);
    Object.assign(whole, { next: page.next, complete_since: page.complete_since });
  }
  return whole;
}

/** Only of the accounts that are on the screen or near it, since a proxy may have hundreds. */
async function readHistories(read, combos) {
  const isNear = (row) => Math.abs(row.getBoundingClientRect().top - innerHeight / 2) < innerHeight;
  const near = new Set([...document.querySelectorAll(".account")].filter(isNear).map((row) => row.dataset.key));
  const accounts = combos.flatMap((combo) => combo.accounts).filter(({ id }) => near.has(id));
  const shares = (quotas) => quotas.filter((quota) => !quota.rate_limit).map(({ used }) => used).join();
  await Promise.all(accounts.map(({ id, quota_windows: quotas }) => seldom(`history ${id}`, shares(quotas), async () => {
    histories.set(id, (await read("history", { account: id, since: byId("chart-span").value })).points);
  })));
}

async function showSession(read, asked, orders) {
  const missing = (instead) => (error) => {
    if (error.status !== 404) throw error;
    return instead ?? error;
  };
  const decision = await read("explain", asked).catch(missing());
  const query = decision instanceof Error ? asked : conversationOf(decision);
  const page = await read("events", { ...query, limit: 200 }).catch(missing({ events: [] }));
  const own = orders.filter(({ session, combo }) => session === query.session && combo === (query.combo ?? combo));
  if (shownSession === asked) patch(byId("session-body"), sessionDetails(query, decision, page, own));
}
