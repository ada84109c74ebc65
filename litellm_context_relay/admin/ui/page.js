
// Signing in, polling and giving orders.

const POLL_MS = 3000;
const SCAN_MS = 30000; // listing handoffs scans Redis, so it waits this long unless a new event says to look
const PAGE = 15;
const STORED_KEY = "context-relay-key";

const pages = { events: 1, handoffs: 1 };
let key = "";
let round = 0; // an answer to an earlier round is dropped
let lastScan = { at: 0, newest: null };
let shownSession = null;
let pollTimer, noticeTimer;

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

async function listing(route) {
  const whole = { [route]: [], next: null };
  for (let n = 0; n < pages[route] && (n === 0 || whole.next); n++) {
    const page = await request(`${route}?limit=${PAGE}${whole.next ? `&cursor=${whole.next}` : ""}`);
    whole[route].push(...page[route]);
    whole.next = page.next;
  }
  return whole;
}

async function refresh() {
  clearTimeout(pollTimer);
  const mine = ++round;
  try {
    const status = await request("status");
    if (mine !== round) return;
    showStatus(status);
    if (status.store.healthy) await showHistory(mine);
  } catch (error) {
    if (mine !== round) return;
    if (error.aboutKey) return signOut(error.status === 403 ? "That is not an admin's key." : "The proxy did not take that key.");
    if (byId("board").hidden) return signOut(error.message);
    say("trouble", `${error.message} What you see may be out of date.`);
  }
  if (mine === round && !document.hidden) pollTimer = setTimeout(refresh, POLL_MS);
}

function showStatus({ now, store, combos }) {
  clockOffset = Date.parse(now) - Date.now();
  const down = `${store.problem}. Requests are still served. Accounts are shown as one worker last knew them.`;
  say("trouble", !store.healthy ? down : store.problem ? `Redis refuses writes: ${store.problem}` : "");
  patch(byId("store"), storePill(store));
  patch(byId("all-modes"), allModeButtons());
  patch(byId("combos"), comboCards(combos));
  for (const id of ["events", "handoffs"]) {
    if (!store.healthy) patch(byId(id), el("p.empty", {}, "Not available while Redis is down."));
  }
  if (!store.healthy) lastScan.at = 0;
  if (byId("board").hidden) {
    showBoard(true);
    remember(key);
    byId("combos-title").focus({ preventScroll: true });
  }
}

async function showHistory(mine) {
  const events = await listing("events");
  if (mine !== round) return;
  patch(byId("events"), timeline(events));
  const newest = events.events.find(({ kind, actions }) => kind === "handoff" || actions.includes("handoff"))?.at;
  if (newest === lastScan.newest && Date.now() - lastScan.at < SCAN_MS) return;
  const handoffs = await listing("handoffs");
  if (mine !== round) return;
  lastScan = { at: Date.now(), newest };
  patch(byId("handoffs"), handoffList(handoffs));
}

async function showSession(session) {
  shownSession = session;
  const body = await request(`explain?${new URLSearchParams({ session })}`).then(explanation, (error) => [
    el("p.error", {}, error.message),
    error.status === 404 && forgetButton(session), // its events outlive its last decision
  ]);
  if (shownSession !== session) return;
  say("session-title", `Session ${session}`);
  patch(byId("session-body"), body);
  if (!byId("session").open) {
    say("session-notice", "");
    byId("session").showModal();
  }
}

async function give({ route, body, question }) {
  if (question && !(await confirmed(question))) return;
  let message;
  try {
    message = `Done: ${(await request(route, body)).message}.`;
    if (route === "forget") byId("session").close();
  } catch (error) {
    message = `Not done. ${error.message}`;
  }
  if (byId("session").open) {
    say("session-notice", message);
    showSession(shownSession);
  } else {
    say("notice", message);
    clearTimeout(noticeTimer);
    noticeTimer = setTimeout(() => say("notice", ""), 7000);
  }
  refreshAll();
}

function refreshAll() {
  lastScan.at = 0;
  if (key) refresh();
}

function confirmed(question) {
  const dialog = byId("confirm");
  say("question", question);
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

/** A screen reader announces each change, so the same text is not set twice. */
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function showBoard(signedIn) {
  byId("board").hidden = byId("sign-out").hidden = !signedIn;
  byId("sign-in").hidden = signedIn;
  byId("key").value = "";
}

function signOut(why) {
  key = "";
  round++;
  shownSession = null;
  clearTimeout(pollTimer);
  remember("");
  byId("session").close();
  for (const id of ["store", "combos", "events", "handoffs", "session-title", "session-body", "session-notice", "notice"]) patch(byId(id));
  showBoard(false);
  say("sign-in-error", why);
  byId("key").focus();
}

/** Stores the key for this tab, or with no argument reads it. A browser may forbid storage. */
function remember(value) {
  try {
    if (value) sessionStorage.setItem(STORED_KEY, value);
    else if (value === "") sessionStorage.removeItem(STORED_KEY);
    return sessionStorage.getItem(STORED_KEY) ?? "";
  } catch {
    return "";
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  key = byId("key").value.trim();
  if (/^[ -~]+$/.test(key)) refreshAll();
  else signOut("That holds characters that no key has.");
});
byId("sign-out").addEventListener("click", () => signOut(""));
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  showSession(byId("find-session").value.trim());
});
document.addEventListener("click", (event) => {
  const { order, session, more } = event.target.closest("button")?.dataset ?? {};
  if (order) give(JSON.parse(order));
  if (session) showSession(session);
  if (more) {
    pages[more]++;
    refreshAll();
  }
});
document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
setInterval(tick, 1000);

key = remember();
if (key) refresh();
else signOut("");
