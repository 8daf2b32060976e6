// Asks the gateway once a second, and draws what it says.

import { byId, clock } from "./dom.js";
import { drawMap } from "./map.js";
import { lastSeq, mesh, update } from "./mesh.js";
import { drawPanels } from "./panels.js";
import { drawTables } from "./tables.js";
import { drawTimeline } from "./timeline.js";
import { drawUsage } from "./usage.js";
import { watchView } from "./view.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 6000;

function draw() {
  if (!mesh.status) return;
  drawPanels();
  drawMap();
  drawTimeline();
  drawUsage();
  drawTables();
}

function select(key) {
  mesh.selected = key;
  draw();
  if (key) byId("detail-card").scrollIntoView({ block: "nearest" });
}

function announce(tone, text) {
  byId("live").className = `pill ${tone}`;
  if (byId("live").textContent !== text) byId("live").textContent = text;
  document.body.classList.toggle("stale", tone === "bad");
}

async function ask() {
  try {
    const response = await fetch(`api/state?after=${lastSeq()}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : undefined;
  } catch {
    return undefined;
  }
}

async function refresh() {
  const state = await ask();
  if (!state) return announce("bad", mesh.status ? `No answer since ${clock(mesh.now)}` : "No answer");
  // A gateway that is still learning would make every node look lost.
  if (!state.status.ready) return announce("busy", "Starting");
  update(state);
  draw();
  announce("good", "Live");
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, INTERVAL_MS);
  }
}

document.addEventListener("click", ({ target }) => {
  const key = target.closest("[data-key]")?.dataset.key;
  if (key) select(key === mesh.selected ? undefined : key);
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && select(undefined));
byId("unselect").onclick = () => select(undefined);
byId("search").oninput = drawTables;
window.onresize = draw;
watchView(drawMap);
poll();
