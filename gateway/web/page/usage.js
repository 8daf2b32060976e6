// The networks with their clients' usage, and the clients that have used the most.

import { byId, cell, html, link, rate, show, size } from "./dom.js";
import { mesh } from "./mesh.js";

const HEAVIEST = 5;

const usage = (thing) => [cell(size(thing.bytes_down), "number"), cell(size(thing.bytes_up), "number")];

function networks() {
  const all = new Map();
  for (const client of mesh.clients) {
    const network = all.get(client.network) ?? { name: client.network, clients: 0, bytes_down: 0, bytes_up: 0 };
    network.clients += client.router ? 1 : 0;
    network.bytes_down += client.bytes_down;
    network.bytes_up += client.bytes_up;
    all.set(network.name, network);
  }
  return [...all.values()].sort((a, b) => a.name.localeCompare(b.name));
}

export function drawUsage() {
  show(byId("networks"), networks().map((network) => html("tr", {}, cell(network.name), cell(network.clients, "number"), usage(network))));
  const heaviest = mesh.clients.filter((client) => client.bytes > 0).sort((a, b) => b.bytes - a.bytes).slice(0, HEAVIEST);
  show(byId("heaviest"), heaviest.map((client) =>
    html("tr", {}, cell(link(client)), cell(client.network, "wide"), cell(rate(client.kbit), "number wide"), usage(client))));
  const { shares } = mesh.status;
  byId("shares").textContent = shares ? `this line is shared by ${shares.queue.toUpperCase()}` : "";
}
