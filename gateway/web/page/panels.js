// The totals, the warnings, the uplinks, and the details of the selection.

import { byId, clock, duration, html, link, plain, rate, show, size, svg } from "./dom.js";
import { mesh, roleOf, uplinkState } from "./mesh.js";

export function drawPanels() {
  const gateways = mesh.nodes.filter((node) => node.role === "gateway");
  const healthy = gateways.filter((node) => !node.lost && node.uplink?.healthy);
  document.title = `SMesh · ${plain(mesh.status.name)}`;
  byId("viewpoint").textContent = `seen from ${plain(mesh.status.name)}`;
  show(byId("totals"), Object.entries({
    Nodes: mesh.nodes.filter((node) => !node.lost).length,
    Links: mesh.links.length,
    Clients: mesh.clients.filter((client) => client.router).length,
    "Uplinks up": `${healthy.length} of ${gateways.length}`,
  }).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  drawWarnings(healthy);
  // One scale for all uplinks, so that their loads can be compared.
  const peak = Math.max(100, ...gateways.flatMap((node) => node.load.map((u) => Math.max(u.down_kbit, u.up_kbit))));
  const troubleFirst = (node) => (uplinkState(node)[0] === "bad" ? 0 : 1);
  show(byId("uplinks"), gateways.sort((a, b) => troubleFirst(a) - troubleFirst(b)).map((node) => drawUplink(node, peak)));
  drawDetail(mesh.byKey.get(mesh.selected));
}

function drawWarnings(healthy) {
  const warnings = (mesh.status.warnings ?? []).map((warning) => ["busy", warning.text, warning.remedy]);
  const lost = mesh.nodes.filter((node) => node.lost).map((node) => node.name);
  if (lost.length) {
    const more = lost.length > 8 ? ` and ${lost.length - 8} more` : "";
    warnings.unshift(["bad", `Unreachable: ${lost.slice(0, 8).join(", ")}${more}`, "Check power and backbone links."]);
  }
  if (mesh.status.ready && !healthy.length) {
    warnings.unshift(["bad", "No uplink works, so clients have no Internet", "Run smesh-gateway doctor on each gateway."]);
  }
  show(byId("warnings"), warnings.map(([tone, text, remedy]) =>
    html("li", { class: tone }, html("strong", {}, text), html("p", {}, remedy))));
}

const ipv6State = (ipv6) => (!ipv6.healthy ? "is down" : ipv6.routed ? "is routed" : ipv6.address);

function drawUplink(node, peak) {
  const [tone, word] = uplinkState(node);
  const uplink = node.lost ? undefined : node.uplink;
  const load = node.load.length > 1 ? node.load : [...node.load, ...node.load];
  const line = (field) => load.map((u, i) => `${i} ${(30 - (28 * u[field]) / peak).toFixed(1)}`).join(" ");
  return html("li", { class: tone },
    html("p", {}, link(node), html("span", { class: "quiet" }, [node.exit && "exit", uplink?.address].filter(Boolean).join(", ")), html("span", { class: "pill" }, word)),
    uplink ? [
      uplink.ipv6 ? html("p", { class: "quiet ipv6" }, `IPv6 ${ipv6State(uplink.ipv6)}`) : "",
      svg("svg", { class: "load", viewBox: `0 0 ${load.length - 1} 30`, preserveAspectRatio: "none", "aria-hidden": true },
        svg("path", { class: "down", d: `M-1 32 ${line("down_kbit")}l1 32` }),
        svg("path", { class: "up", d: `M${line("up_kbit")}` })),
      html("p", { class: "quiet" },
        html("span", {}, `↓ ${rate(uplink.down_kbit)}`), html("span", {}, `↑ ${rate(uplink.up_kbit)}`),
        html("span", {}, `queue ${duration(uplink.delay_ms)}`)),
    ] : []);
}

function drawDetail(thing) {
  byId("detail-card").hidden = !thing;
  if (!thing) return;
  byId("detail-name").textContent = plain(thing.name);
  const facts = Object.entries(thing.mac ? clientFacts(thing) : nodeFacts(thing)).filter(([, value]) => value || value === 0);
  show(byId("detail"), facts.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

const clientFacts = (client) => ({
  Address: client.address,
  MAC: client.mac,
  Network: client.network,
  Usage: `↓ ${size(client.bytes_down)}, ↑ ${size(client.bytes_up)}`,
  Router: client.node ? link(client.node) : client.router || "away",
  "Data group": client.members?.length > 1 && client.members.join(", "),
  Exit: client.exit,
  Line: client.line,
  Quality: client.quality,
});

const nodeFacts = (node) => ({
  "Last seen": node.lost && clock(node.seen),
  Role: [roleOf(node), node.mode].filter(Boolean).join(", "),
  Address: node.address,
  ID: node.id,
  Version: node.version,
  Clients: node.role !== "relay" && node.clients,
  Links: node.links.length > 0 && node.links.map((l) => html("p", {},
    link({ key: l.to_id, name: l.to }), html("span", { class: "quiet" }, ` ${l.wired ? "wired" : "wireless"}, ${duration(l.cost / 1000)}`))),
});
