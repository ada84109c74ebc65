
// Signing in, and what the controls do.

const STORED_KEY = "context-relay-key";
const SEARCH_PAUSE_MS = 250;
const SHORTEST_PENDING_MS = 1000; // a second press within this time is a slip of the hand

let noticeTimer, searchTimer;

function openSession(query) {
  patch(byId("session-body"), el("p.soft", {}, "Loading…"));
  shownSession = query;
  say("session-title", `Session ${query.session}`);
  say("session-notice", "");
  if (!byId("session").open) byId("session").showModal();
  refresh();
}

/** The button takes no further press until its order is through, since it may then give the opposite one. */
async function press(button) {
  const { route, body, question } = JSON.parse(button.dataset.order);
  if (button.ariaBusy || (question && !(await confirmed(question)))) return;
  button.ariaBusy = button.ariaDisabled = "true";
  await Promise.all([give(route, body), new Promise((resolve) => setTimeout(resolve, SHORTEST_PENDING_MS))]);
  button.ariaBusy = button.ariaDisabled = null;
  if (key) refresh();
}

async function give(route, body) {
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
  trouble = "";
  histories.clear();
  showTrouble("");
  showAge();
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
byId("find").addEventListener("submit", async (event) => {
  event.preventDefault();
  clearTimeout(searchTimer);
  const search = byId("search").value.trim();
  if (!(await refresh())) return; // the list may be another search's
  // The whole id of the only match opens it. Anything else leaves the matches in view.
  const [only, ...others] = byId("sessions").querySelectorAll("li [data-session]");
  if (only?.textContent === search && !others.length) only.click();
});
byId("search").addEventListener("input", () => {
  pages.sessions = 1;
  round++; // the one under way is for the old text
  clearTimeout(searchTimer);
  searchTimer = setTimeout(() => key && refresh(), SEARCH_PAUSE_MS);
});
byId("session").addEventListener("close", () => byId("session").open || (shownSession = null));
document.addEventListener("change", (event) => event.target.matches("select") && refreshAll());
document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  const { order, session, more } = button?.dataset ?? {};
  // By the second click of a double click, another button may stand under the pointer.
  if (order && event.detail < 2) press(button);
  if (session) openSession(JSON.parse(session));
  if (more) {
    pages[more]++;
    refreshAll();
  }
});
document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
document.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
setInterval(() => {
  showAge();
  tickClocks();
}, 1000);

key = remember();
if (key) refresh();
else signOut("");
