
// The use of one quota window over time. A reading holds until the next one or its reset; where none holds there is a gap.

const NOW_AT = 68;
const SHORTEST_PAST_MS = 60000;

/** The times at the left edge, at "now" and at the right edge. All charts of a combo share them. */
function timeScale(histories) {
  const now = proxyNow();
  const firsts = histories.filter((points) => points?.length).map((points) => Date.parse(points[0].at));
  const start = Math.min(now - SHORTEST_PAST_MS, ...firsts);
  return { start, now, end: start + (now - start) * 100 / NOW_AT };
}

/** A window's readings as runs of [time, share] in the shape of stairs. `live` is false if it has no reading now. */
function stairs(label, points, live, now) {
  const runs = [];
  let holdsUntil = 0;
  points.forEach((point, n) => {
    const at = Math.min(Date.parse(point.at), now), share = point.windows[label];
    if (share === undefined) return;
    if (at > holdsUntil) runs.push([]);
    const next = points[n + 1] && Date.parse(points[n + 1].at), reset = point.resets[label] && Date.parse(point.resets[label]);
    // Without a next reading or a present one, only a reset that has passed says how long this one held.
    const known = next ?? (live || reset <= now ? now : at);
    holdsUntil = Math.max(at, Math.min(known, reset ?? Infinity, now));
    runs.at(-1).push([at, share], [holdsUntil, share]);
  });
  return runs;
}

/** `quota` is the window as `status` gives it, or only its label if it has no reading now. */
function chart(account, quota, points, { start, now, end }) {
  const runs = stairs(quota.label, points ?? [], "used" in quota, now);
  if (!runs.length) return null;
  const x = (time) => 100 * (time - start) / (end - start);
  const y = (share) => 100 - 100 * Math.min(share, 1);
  const path = (pairs) => pairs.map(([time, share]) => `${x(time).toFixed(2)},${y(share).toFixed(2)}`).join(" ");
  const upright = (selector, time) => el(selector, { points: path([[time, 0], [time, 1]]) });

  const [resets, runsOut] = [quota.resets_at, quota.runs_out_at].map((time) => time ? Math.max(Date.parse(time), now) : Infinity);
  const reach = Math.min(resets, runsOut, end);
  const ahead = [[now, quota.used], [reach, quota.used + quota.burn_per_hour * (reach - now) / 3600000]];
  const span = (milliseconds) => duration(milliseconds < 300000 ? Math.round(milliseconds / 1000) : 60 * Math.round(milliseconds / 60000));
  return el("figure.chart", { "data-key": "chart" },
    el("div.scale.soft", { "aria-hidden": "true" }, el("span", {}, "100%"), el("span", {}, "0%")),
    el("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `Use of ${account.label}, ${quota.label}, over time` },
      account.reserve && el("rect.reserve", { width: 100, height: 100 * account.reserve }),
      el("polyline.grid", { points: path([[start, 0.5], [end, 0.5]]) }),
      upright("polyline.grid", now),
      resets <= end && upright("polyline.reset", resets),
      runs.map((run) => [
        el("polygon.area", { points: path([[run[0][0], 0], ...run, [run.at(-1)[0], 0]]) }),
        el("polyline.past", { points: path(run) }),
      ]),
      account.can_serve && quota.burn_per_hour > 0 && el("polyline.forecast", { points: path(ahead) })),
    el("figcaption.soft", {}, el("span", {}, `${span(now - start)} ago`), el("span", {}, "now"), el("span", {}, `+${span(end - now)}`)));
}
