// What the page knows: the gateway's latest answer, and what earlier ones add to it.

const KEPT_EVENTS = 5000;
const LOST_NODE_MS = 3600e3;
const LOAD_SAMPLES = 120;
const USAGE_SAMPLES = 11; // counts come in steps of seconds, so a rate needs several

const names = new Intl.Collator([], { numeric: true });
const byName = (a, b) => names.compare(a.name, b.name) || names.compare(a.key, b.key);

export const mesh = {
  status: undefined,
  now: 0,
  nodes: [], // lost ones included, so that they keep their place on the map
  clients: [],
  links: [], // one for each pair of nodes and medium
  events: [],
  byKey: new Map(), // nodes by ID and clients by MAC
  nodeByName: new Map(),
  selected: undefined, // a key
};

export const lastSeq = () => mesh.events.at(-1)?.seq ?? 0;

// update takes an answer of api/state.
export function update(state) {
  // A daemon that has restarted numbers its events from 1 again.
  const restarted = state.status.uptime_seconds < mesh.status?.uptime_seconds;
  const events = state.events.map((event) => ({ ...event, time: Date.parse(event.time) }));
  mesh.events = restarted ? [] : [...mesh.events, ...events].slice(-KEPT_EVENTS);
  mesh.status = state.status;
  mesh.now = Date.parse(state.now);
  updateNodes(state.status.nodes ?? []);
  mesh.nodeByName = new Map(mesh.nodes.map((node) => [node.name, node]));
  mesh.clients = state.clients.map(updateClient).sort(byName);
  mesh.byKey = new Map([...mesh.nodes, ...mesh.clients].map((thing) => [thing.key, thing]));
  for (const client of mesh.clients) {
    client.node = client.router ? mesh.nodeByName.get(client.router) : undefined;
    client.node?.served.push(client);
  }
  updateLinks();
}

function updateClient(client) {
  const bytes = client.bytes_down + client.bytes_up;
  const usage = [...(mesh.byKey.get(client.mac)?.usage ?? []), { bytes, time: mesh.now }].slice(-USAGE_SAMPLES);
  const kbit = Math.round((8 * Math.max(0, bytes - usage[0].bytes)) / Math.max(1, mesh.now - usage[0].time));
  return { ...client, key: client.mac, name: client.name || client.mac, bytes, usage, kbit };
}

function updateNodes(reachable) {
  const nodes = reachable.map((node) => {
    const load = [...(mesh.byKey.get(node.id)?.load ?? []), ...(node.uplink ? [node.uplink] : [])].slice(-LOAD_SAMPLES);
    return { ...node, key: node.id, links: node.links ?? [], seen: mesh.now, served: [], load };
  });
  const lost = mesh.nodes
    .filter((old) => mesh.now - old.seen < LOST_NODE_MS && !nodes.some((n) => n.id === old.id || n.name === old.name))
    .map((old) => ({ ...old, lost: true, links: [], served: [], clients: 0 }));
  mesh.nodes = [...nodes, ...lost].sort(byName);
}

function updateLinks() {
  const links = new Map();
  for (const node of mesh.nodes) {
    for (const { to_id, wired } of node.links) {
      const far = mesh.byKey.get(to_id);
      if (!far || far.lost || far === node) continue;
      const [a, b] = node.id < far.id ? [node, far] : [far, node];
      const key = `${a.id} ${b.id} ${wired}`;
      links.set(key, { key, a, b, wired, tunnel: wired && a.role === "gateway" && b.role === "gateway" });
    }
  }
  mesh.links = [...links.values()];
}

export const roleOf = (node) => (node.exit ? "exit" : node.role);

// uplinkState returns a class and a word for a gateway's uplink.
export function uplinkState(node) {
  if (node.lost) return ["bad", "Unreachable"];
  if (node.uplink?.fault && node.uplink.fault !== "uplink") return ["bad", `Failing: ${node.uplink.fault}`];
  if (!node.uplink?.healthy) return ["bad", "Down"];
  return node.uplink.congested ? ["busy", "Congested"] : ["good", "Healthy"];
}

// selectedEvents returns the events that concern the selection, or all of them.
export function selectedEvents() {
  const thing = mesh.byKey.get(mesh.selected);
  if (!thing) return mesh.events;
  return mesh.events.filter((e) => (thing.mac ? e.client === thing.mac : e.from === thing.name || e.to === thing.name));
}
