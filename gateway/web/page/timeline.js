// Plots each handoff's duration over time, and lists the latest events.

import { byId, clock, duration, html, link, show, svg } from "./dom.js";
import { mesh, selectedEvents } from "./mesh.js";

const SPANS = [1, 2, 5, 10, 30, 60].map((minutes) => minutes * 60e3);
const LEVELS = [1, 10, 100, 1000]; // milliseconds
const LISTED = 60;

const who = (event) => ({ key: event.client, name: event.client_name || event.client });

export function drawTimeline() {
  const events = selectedEvents();
  const first = events.find((event) => event.kind === "handoff")?.time ?? mesh.now;
  const span = SPANS.find((s) => s >= mesh.now - first) ?? SPANS.at(-1);
  const recent = events.filter((event) => event.time >= mesh.now - span);
  const handoffs = recent.filter((event) => event.kind === "handoff");

  const { width, height } = byId("timeline").getBoundingClientRect();
  const [left, right, top, bottom] = [52, width - 8, 10, height - 24];
  const x = (time) => (right - ((mesh.now - time) / span) * (right - left)).toFixed(1);
  const y = (ms) => bottom - Math.min(1, Math.log10(Math.max(0.5, ms) / 0.5) / 3.6) * (bottom - top);
  const ago = (ms) => (ms >= 120e3 ? `${ms / 60e3} min ago` : `${ms / 1e3} s ago`);
  const size = handoffs.length > 200 ? 2 : 4.5;
  show(byId("timeline"), [
    ...LEVELS.flatMap((ms) => [
      svg("line", { x1: left, x2: right, y1: y(ms), y2: y(ms) }),
      svg("text", { class: "end", x: left - 8, y: y(ms) + 4 }, duration(ms)),
    ]),
    svg("text", { x: left, y: height - 4 }, ago(span)),
    svg("text", { class: "middle", x: (left + right) / 2, y: height - 4 }, ago(span / 2)),
    svg("text", { class: "end", x: right, y: height - 4 }, "now"),
    ...recent.filter((event) => event.kind === "node-down").map((event) =>
      svg("line", { class: "fault", x1: x(event.time), x2: x(event.time), y1: top, y2: bottom }, svg("title", {}, `${event.to} lost`))),
    ...handoffs.map((event) =>
      svg("circle", { cx: x(event.time), cy: y(event.duration_ms ?? 0), r: size, "data-key": event.client },
        svg("title", {}, `${who(event).name}: ${event.from} → ${event.to}, ${duration(event.duration_ms ?? 0)}`))),
  ]);

  const times = handoffs.map((event) => event.duration_ms ?? 0).sort((a, b) => a - b);
  byId("timeline-summary").textContent = times.length
    ? `${times.length} shown · median ${duration(times[times.length >> 1])} · longest ${duration(times.at(-1))}`
    : "None so far";
  show(byId("events"), events.slice(-LISTED).reverse().map(listEvent));
}

function listEvent(event) {
  const notes = [event.reason, event.duration_ms && duration(event.duration_ms)].filter(Boolean).join(", ");
  return html("li", { class: event.kind.endsWith("-down") ? "bad" : undefined },
    html("time", {}, clock(event.time)),
    html("span", {}, event.client ? [link(who(event)), " "] : [], sentence(event), " ", html("span", { class: "quiet" }, notes)));
}

function sentence({ kind, from, to }) {
  switch (kind) {
    case "handoff": return `${from} → ${to}`;
    case "join": return `joined at ${to}`;
    case "leave": return `left ${from}`;
    case "settle": return `settled with ${to}`;
    case "node-up": return `${to} is reachable`;
    case "node-down": return `${to} is unreachable`;
    case "link-up": return `link to ${to} is up`;
    case "link-down": return `link to ${to} is down`;
    case "gateway": return to ? `new flows use ${to}` : "no gateway for new flows";
    case "uplink": return `uplink of ${to}`;
    default: return [kind, from, to].filter(Boolean).join(" ");
  }
}
