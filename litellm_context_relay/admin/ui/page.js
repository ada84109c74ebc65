
// Signing in, and what the controls do.

const STORED_KEY = "context-relay-key";
const SEARCH_PAUSE_MS = 250;

let noticeTimer, searchTimer;

function openSession(session) {
  if (session !== shownSession) patch(byId("session-body"), el("p.soft", {}, "Loading…"));
  shownSession = session;
  say("session-title", `Session ${session}`);
  say("session-notice", "");
  if (!byId("session").open) byId("session").showModal();
  refresh();
}

async function give({ route, body, question }) {
  if (question && !(await confirmed(question))) return;
  let message;
  try {
    message = `Done: ${named((await request(route, body)).message)}.`;
    if (route === "forget") byId("session").close();
  } catch (error) {
    // Only a refusal shows that nothing happened. A reply can be lost after the order was stored.
    const refused = error.status >= 400 && error.status < 500;
    message = refused ? `Not done. ${error.message}` : `Not confirmed. ${error.message} It may have been carried out.`;
  }
  if (byId("session").open) {
    say("session-notice", message);
  } else {
    say("notice", message);
    clearTimeout(noticeTimer);
    noticeTimer = setTimeout(() => say("notice", ""), 10000);
  }
  refreshAll();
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
  shownSession = updatedAt = null;
  histories.clear();
  showTrouble("");
  clearTimeout(pollTimer);
  remember("");
  byId("session").close();
  for (const id of [...LISTS, "store", "combos", "session-title", "session-body", "session-notice", "notice"]) patch(byId(id));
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
  if (byId("search").value.trim()) openSession(byId("search").value.trim());
});
byId("search").addEventListener("input", () => {
  pages.sessions = 1;
  clearTimeout(searchTimer);
  searchTimer = setTimeout(() => key && refresh(), SEARCH_PAUSE_MS);
});
byId("session").addEventListener("close", () => byId("session").open || (shownSession = null));
document.addEventListener("change", (event) => event.target.matches("select") && refreshAll());
document.addEventListener("click", (event) => {
  const { order, session, more } = event.target.closest("button")?.dataset ?? {};
  // By the second click of a double click, the button may already give the opposite order.
  if (order && event.detail < 2) give(JSON.parse(order));
  if (session) openSession(session);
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
