// Places nodes so that distance on the map follows hops (stress majorization).
// Nothing is random: one mesh always gives one picture. Links that come and go
// move nothing unless they make the picture plainly wrong.

// Both are in hops.
const STRETCHED = 2.5;
const CLOSEST = 0.85;

const places = new Map(); // node ID → {x, y}, in hops
const known = new Map(); // every link seen so far, by key

// layout returns the place of each node by its ID.
export function layout(nodes, links) {
  const ids = new Set(nodes.map((node) => node.id));
  for (const id of places.keys()) if (!ids.has(id)) places.delete(id);
  for (const [key, link] of known) if (!ids.has(link.a) || !ids.has(link.b)) known.delete(key);

  let outdated = places.size < nodes.length;
  for (const { key, a, b, tunnel } of links) {
    if (known.has(key)) continue;
    known.set(key, { a: a.id, b: b.id, tunnel });
    outdated ||= !tunnel && apart(places.get(a.id), places.get(b.id)) > STRETCHED;
  }
  if (outdated) arrange([...ids]);
  return places;
}

const apart = (p, q) => Math.sqrt((p.x - q.x) ** 2 + (p.y - q.y) ** 2);

function arrange(ids) {
  const hops = distances(ids);
  const fresh = level(relax(sketch(hops), hops));
  // Adjust the picture that the viewer knows, unless a new one is far better.
  const old = ids.map((id) => places.get(id));
  let points = fresh;
  if (old.filter(Boolean).length > 2) {
    const adjusted = relax(old.map((point, i) => point ?? beside(old, hops[i], i)), hops);
    if (stress(adjusted, hops) < 1.3 * stress(fresh, hops) + 0.1) points = adjusted;
  }
  separate(points);
  ids.forEach((id, i) => places.set(id, points[i]));
}

// separate pushes apart the nodes that hop counts alone would pile up.
function separate(points) {
  for (let round = 0; round < 60; round++) {
    points.forEach((p, i) => points.slice(0, i).forEach((q) => {
      const push = (CLOSEST / (apart(p, q) || CLOSEST) - 1) / 2;
      if (push <= 0) return;
      const [dx, dy] = [push * (p.x - q.x), push * (p.y - q.y)];
      [p.x, p.y, q.x, q.y] = [p.x + dx, p.y + dy, q.x - dx, q.y - dy];
    }));
  }
}

function distances(ids) {
  const index = new Map(ids.map((id, i) => [id, i]));
  const hops = ids.map((_, i) => new Float64Array(ids.length).fill(Infinity).fill(0, i, i + 1));
  // A tunnel says nothing of geography: it should only keep islands in view.
  const tunnel = Math.max(2, 0.8 * Math.sqrt(ids.length));
  for (const link of known.values()) {
    const [i, j] = [index.get(link.a), index.get(link.b)];
    hops[i][j] = hops[j][i] = Math.min(hops[i][j], link.tunnel ? tunnel : 1);
  }
  hops.forEach((via, k) => {
    for (const row of hops) for (let j = 0; j < row.length; j++) row[j] = Math.min(row[j], row[k] + via[j]);
  });
  return hops.map((row) => row.map((d) => (d === Infinity ? tunnel : d)));
}

// sketch spreads the nodes between two pairs of far-apart ones.
function sketch(hops) {
  const best = (score) => hops.reduce((top, _, i) => (score(i) > score(top) ? i : top), 0);
  const west = best((i) => hops[0][i]);
  const east = best((i) => hops[west][i]);
  const north = best((i) => Math.min(hops[west][i], hops[east][i]));
  const south = best((i) => Math.min(hops[west][i], hops[east][i], hops[north][i]));
  return hops.map((row, i) => nudge({ x: (row[west] - row[east]) / 2, y: (row[north] - row[south]) / 2 }, i));
}

// nudge parts nodes that would start on one spot, by turns of the golden angle.
const nudge = ({ x, y }, i) => ({ x: x + 0.2 * Math.cos(2.4 * i), y: y + 0.2 * Math.sin(2.4 * i) });

function beside(points, row, i) {
  const placed = [...points.keys()].filter((j) => points[j]);
  return nudge(points[placed.reduce((a, b) => (row[b] < row[a] ? b : a))], i);
}

function relax(start, hops) {
  const points = start.map((point) => ({ ...point }));
  for (let round = 0; round < 200 && points.length > 1; round++) {
    points.forEach((p, i) => {
      let [x, y, total] = [0, 0, 0];
      points.forEach((q, j) => {
        if (i === j) return;
        const weight = 1 / hops[i][j] ** 2;
        const push = hops[i][j] / (apart(p, q) || 1);
        x += weight * (q.x + push * (p.x - q.x));
        y += weight * (q.y + push * (p.y - q.y));
        total += weight;
      });
      [p.x, p.y] = [x / total, y / total];
    });
  }
  return points;
}

const sum = (items, value) => items.reduce((total, item, i) => total + value(item, i), 0);

const stress = (points, hops) =>
  sum(points, (p, i) => sum(points, (q, j) => (j < i ? (apart(p, q) / hops[i][j] - 1) ** 2 : 0)));

// level turns the picture so that it lies along x.
function level(points) {
  const [cx, cy] = [sum(points, (p) => p.x) / points.length, sum(points, (p) => p.y) / points.length];
  const centred = points.map((p) => ({ x: p.x - cx, y: p.y - cy }));
  const angle = Math.atan2(2 * sum(centred, (p) => p.x * p.y), sum(centred, (p) => p.x ** 2 - p.y ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return centred.map((p) => ({ x: p.x * cos + p.y * sin, y: p.y * cos - p.x * sin }));
}
