// Writes as many names on the map as fit without covering a node or each other.

import { plain, svg } from "./dom.js";

const MAX_CHARACTERS = 22;
const HEIGHT = 13;

const ruler = document.createElement("canvas").getContext("2d");
const font = getComputedStyle(document.body).fontFamily;

const overlap = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

// labels takes {name, kind, x, y, clear} in order of importance, where clear
// is the distance to keep from the point, and the discs {x, y, radius} to avoid.
export function labels(wanted, discs, frame) {
  const taken = discs.map(({ x, y, radius }) => ({ x, y, width: 2 * radius, height: 2 * radius }));
  return wanted.flatMap(({ name, kind, x, y, clear }) => {
    const characters = [...plain(name)];
    const text = characters.length > MAX_CHARACTERS ? `${characters.slice(0, MAX_CHARACTERS - 1).join("")}…` : name;
    ruler.font = `${kind === "router" || kind === "relay" ? 400 : 700} 11px ${font}`;
    const width = ruler.measureText(plain(text)).width + 4;
    const [down, aside] = [clear + HEIGHT / 2 + 1, clear + width / 2 + 1];
    const box = [[0, down], [0, -down], [aside, 0], [-aside, 0]]
      .map(([dx, dy]) => ({ x: x + dx, y: y + dy, width, height: HEIGHT }))
      .filter((b) => b.x > width / 2 && b.x < frame.width - width / 2 && b.y > HEIGHT / 2 && b.y < frame.height - HEIGHT / 2)
      .find((b) => !taken.some((other) => overlap(b, other)));
    if (!box) return [];
    taken.push(box);
    return svg("text", { class: kind, x: box.x, y: box.y + 4 }, text);
  });
}
