
// An account's use over time. The past takes the left part of the width and the future the rest, each at its own scale.

const NOW_AT = 68;

function chart(account, points) {
  if (!points?.length) return null;
  const now = proxyNow(), used = account.used ?? 0;
  const start = Math.min(Date.parse(points[0].at), now - 60000);
  const [resets, runsOut] = [account.resets_at, account.runs_out_at].map((time) => time && Math.max(Date.parse(time), now));
  const end = Math.max(resets ?? 0, runsOut ?? 0, resets ? now + 1000 : now + 3600000);
  const x = (time) => time <= now ? NOW_AT * (time - start) / (now - start) : NOW_AT + (100 - NOW_AT) * (time - now) / (end - now);
  const y = (share) => 100 - 100 * Math.min(share, 1);
  const path = (pairs) => pairs.map(([time, share]) => `${x(time).toFixed(2)},${y(share).toFixed(2)}`).join(" ");
  const upright = (selector, time) => el(selector, { points: path([[time, 0], [time, 1]]) });

  const past = [...points.map((point) => [Date.parse(point.at), point.used]), [now, used]];
  const reached = runsOut ? [runsOut, 1 - (account.reserve ?? 0)] : [end, used + (account.burn_per_hour ?? 0) * (end - now) / 3600000];
  const foreseen = account.can_serve && account.burn_per_hour !== null;
  return el("figure.chart", { "data-key": "chart" },
    el("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `Use of ${account.label} over time` },
      account.reserve && el("rect.reserve", { width: 100, height: 100 * account.reserve }),
      el("polygon.area", { points: path([[past[0][0], 0], ...past, [now, 0]]) }),
      upright("polyline.now", now),
      resets && upright("polyline.reset", resets),
      el("polyline.past", { points: path(past) }),
      foreseen && el("polyline.forecast", { points: path([[now, used], reached]) })),
    el("figcaption.soft.small", {},
      clock(new Date(start).toISOString(), "ago"),
      el("span", {}, "now"),
      el("span", {}, resets ? (end === resets ? "reset" : "runs out") : runsOut ? "runs out" : "in 1h")));
}

function outlook({ burn_per_hour: burn, runs_out_at: runsOut, reserve, can_serve: canServe }) {
  if (!burn || !canServe) return null;
  const end = runsOut ? [reserve ? "reaches its reserve " : "runs out ", clock(runsOut, "until")] : ["lasts until its reset"];
  return el(runsOut ? "p.urgent" : "p", {}, `${percent(burn)} an hour · `, end);
}
