// The tables of nodes and clients, narrowed by the search or the selected node.

import { byId, cell, html, link, show, size } from "./dom.js";
import { mesh, roleOf } from "./mesh.js";

const MAX_ROWS = 200;

const place = (client) => [client.router || "away", client.line !== client.router && client.line, client.exit].filter(Boolean).join(" → ");

export function drawTables() {
  const query = byId("search").value.trim().toLowerCase();
  const matches = (thing) => [thing.name, thing.address, thing.key, thing.router, thing.network].some((text) => text?.toLowerCase().includes(query));
  const served = query ? undefined : mesh.byKey.get(mesh.selected)?.served;
  drawTable("nodes", mesh.nodes.filter(matches), mesh.nodes.length, (node) => [
    cell(link(node)), cell(node.address, "wide"), node.lost ? cell("unreachable", "bad") : cell(roleOf(node)),
    cell(node.lost ? "" : node.hops, "number"), cell(node.clients, "number"),
  ]);
  drawTable("clients", served ?? mesh.clients.filter(matches), mesh.clients.length, (client) => [
    cell(link(client)), cell(client.address), cell(place(client)),
    cell(client.network, "wide"), cell(size(client.bytes), "number wide"), cell(client.quality, "number wide"),
  ]);
}

function drawTable(id, things, total, cells) {
  const rows = things.slice(0, MAX_ROWS);
  const hint = things.length > MAX_ROWS ? "; search for the rest" : "";
  byId(`${id}-count`).textContent = rows.length < total ? `${rows.length} of ${total}${hint}` : total;
  show(byId(id), rows.map((thing) => html("tr", {}, cells(thing))));
}
