// Draws nodes, links and clients. A node shows how many clients it serves, and
// they sit around it as far as there is room.

import { byId, classes, show, svg } from "./dom.js";
import { labels } from "./labels.js";
import { layout } from "./layout.js";
import { mesh, uplinkState } from "./mesh.js";
import { project } from "./view.js";

const LARGE_MESH = 40;
const NAMED_CLIENTS = 12;

const calm = matchMedia("(prefers-reduced-motion: reduce)");
let dots = new Map(); // MAC → {element, x, y, node}

export function drawMap() {
  byId("map").classList.toggle("large", mesh.nodes.length > LARGE_MESH);
  const frame = project(layout(mesh.nodes, mesh.links));
  const selected = mesh.byKey.get(mesh.selected);
  const focus = selected?.mac ? selected.node : selected;
  const radius = Math.round(Math.min(15, Math.max(8, frame.hop / 6)));
  const spots = new Map(mesh.nodes.map((node) => {
    const size = Math.round(radius * ({ gateway: 1.15, relay: 0.6 }[node.role] ?? 1));
    const spot = { node, ...frame.at.get(node.id), radius: size };
    return [node, { ...spot, ...seat(spot, frame.hop, selected) }];
  }));

  show(byId("map-links"), mesh.links.map((link) => drawLink(link, spots, focus)));
  show(byId("map-nodes"), [...spots.values()].map((spot) => drawNode(spot, focus)));
  const seats = [...spots.values()].flatMap((spot) => spot.seats);
  drawClients(seats, selected);

  const rank = ({ node }) => (node === focus ? 0 : node.lost ? 1 : node.role === "gateway" ? 2 : 3);
  const nodeNames = [...spots.values()].sort((a, b) => rank(a) - rank(b))
    .map(({ node, x, y, clear }) => ({ name: node.name, kind: node.lost ? "lost" : node.role, x, y, clear }));
  const clientNames = seats.filter(({ client }) => client === selected || mesh.clients.length <= NAMED_CLIENTS)
    .map(({ client, x, y, radius }) => ({ name: client.name, kind: "client", x, y, clear: radius + 1 }));
  show(byId("map-labels"), labels([...clientNames, ...nodeNames], [...spots.values(), ...seats], frame));
}

function drawLink({ a, b, wired, tunnel }, spots, focus) {
  const [p, q] = [spots.get(a), spots.get(b)];
  // Bent, a tunnel hides no wireless link between the same two gateways.
  const bend = tunnel ? 0.16 : 0;
  const via = `${(p.x + q.x) / 2 + bend * (q.y - p.y)} ${(p.y + q.y) / 2 - bend * (q.x - p.x)}`;
  const lit = a === focus || b === focus;
  return svg("path", { class: classes({ wired, lit: lit && !wired, dim: focus && !lit }), d: `M${p.x} ${p.y}Q${via} ${q.x} ${q.y}` });
}

function drawNode({ node, x, y, radius }, focus) {
  const gateway = node.role === "gateway";
  const square = (name, half, rx) => svg("rect", { class: name, x: -half, y: -half, width: 2 * half, height: 2 * half, rx });
  const count = svg("text", {}, node.clients || (node.exit ? "⇧" : ""));
  count.style.fontSize = `${Math.min(12, radius * (node.clients > 99 ? 0.8 : 1.05))}px`;
  const flags = { node: true, relay: node.role === "relay", lost: node.lost, selected: node === focus, [uplinkState(node)[0]]: gateway };
  return svg("g", { class: classes(flags), "data-key": node.key, transform: `translate(${x} ${y})` },
    svg("title", {}, node.exit ? `${node.name} (exit)` : node.name), square("target", radius + 6), square("shape", radius + 1, gateway ? radius / 2.5 : radius + 1), count);
}

// seat puts a node's clients on rings that start at its top. Where they do not
// all fit it seats only the selected one: half a crowd would mislead.
function seat({ node, x, y, radius }, hop, selected) {
  const dot = mesh.clients.length <= NAMED_CLIENTS ? 5 : Math.min(3.5, Math.max(1.8, hop / 40));
  const pitch = 2 * dot + 1.2;
  const seats = [];
  let ring = radius * (node.role === "gateway" ? 1.15 : 1) + 1 - dot;
  while (seats.length < node.served.length) {
    ring += pitch;
    node.served.slice(seats.length, seats.length + Math.floor((2 * Math.PI * ring) / pitch)).forEach((client, i, row) => {
      const angle = ((i - (row.length - 1) / 2) * pitch) / ring;
      seats.push({ client, radius: dot, x: x + ring * Math.sin(angle), y: y - ring * Math.cos(angle) });
    });
  }
  if (hop < 45 || ring > Math.max(0.45 * hop, radius + pitch)) {
    return { seats: selected?.node === node ? [{ client: selected, radius: 4, x, y: y - radius - 6 }] : [], clear: radius };
  }
  return { seats, clear: Math.max(radius, ...seats.map((s) => s.y + dot - y)) };
}

// drawClients keeps each client's dot, so that it can glide to its next router.
function drawClients(seats, selected) {
  const before = dots;
  dots = new Map();
  for (const { client, x, y, radius } of seats) {
    const old = before.get(client.key);
    const element = old?.element ?? byId("map-clients").appendChild(svg("circle", { "data-key": client.key }));
    element.setAttribute("cx", x.toFixed(1));
    element.setAttribute("cy", y.toFixed(1));
    element.setAttribute("r", client === selected ? 5 : radius);
    element.classList.toggle("selected", client === selected);
    show(element, [svg("title", {}, client.name)]);
    if (old && old.node !== client.node.id && !calm.matches) {
      element.animate({ transform: [`translate(${old.x - x}px, ${old.y - y}px)`, "none"] }, { duration: 600, easing: "ease-in-out" });
    }
    dots.set(client.key, { element, x, y, node: client.node.id });
  }
  for (const [key, { element }] of before) if (!dots.has(key)) element.remove();
}
