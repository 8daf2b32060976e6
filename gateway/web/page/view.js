// Zoom and pan. Only places are scaled, so zooming in makes room for names.

import { byId } from "./dom.js";

const MAX_ZOOM = 12;
const MAX_HOP_PIXELS = 190;
const MAX_STRETCH = 1.7;

const map = byId("map");
const view = { zoom: 1, x: 0, y: 0 };

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// project turns places into pixels, and says how many pixels one hop has.
export function project(places) {
  const { width, height } = map.getBoundingClientRect();
  const turned = [...places].map(([id, p]) => (height > width ? { id, x: p.y, y: p.x } : { id, ...p }));
  const [xs, ys] = [turned.map((p) => p.x), turned.map((p) => p.y)];
  const middle = (values) => (Math.min(...values) + Math.max(...values)) / 2;
  const fit = (values, room) => Math.min(MAX_HOP_PIXELS, room / (Math.max(...values) - Math.min(...values) + 0.9));
  const [fitX, fitY] = [fit(xs, width - 20), fit(ys, height - 20)];
  const scaleX = Math.min(fitX, fitY * MAX_STRETCH) * view.zoom;
  const scaleY = Math.min(fitY, fitX * MAX_STRETCH) * view.zoom;
  const [left, top] = [width / 2 + view.x - middle(xs) * scaleX, height / 2 + view.y - middle(ys) * scaleY];
  const at = new Map(turned.map((p) => [p.id, { x: Math.round(left + p.x * scaleX), y: Math.round(top + p.y * scaleY) }]));
  return { at, width, height, hop: Math.min(scaleX, scaleY) };
}

// watchView calls redraw whenever the viewer zooms or pans.
export function watchView(redraw) {
  // change zooms about a point, given from the middle of the map, and then pans.
  function change(factor, about = { x: 0, y: 0 }, dx = 0, dy = 0) {
    const { width, height } = map.getBoundingClientRect();
    const zoom = clamp(view.zoom * factor, 1, MAX_ZOOM);
    const reach = (zoom - 1) / 2;
    view.x = clamp(about.x + ((view.x - about.x) * zoom) / view.zoom + dx, -width * reach, width * reach);
    view.y = clamp(about.y + ((view.y - about.y) * zoom) / view.zoom + dy, -height * reach, height * reach);
    view.zoom = zoom;
    map.classList.toggle("zoomed", zoom > 1);
    redraw();
  }
  function pointOf(event) {
    const box = map.getBoundingClientRect();
    return { x: event.clientX - box.left - box.width / 2, y: event.clientY - box.top - box.height / 2 };
  }

  byId("zoom-in").onclick = () => change(1.6);
  byId("zoom-out").onclick = () => change(1 / 1.6);
  byId("zoom-fit").onclick = () => change(0);
  map.ondblclick = (event) => change(1.6, pointOf(event));
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && view.zoom === 1) return; // the page scrolls
    event.preventDefault();
    change(Math.exp(-event.deltaY / 300), pointOf(event));
  }, { passive: false });

  const fingers = new Map();
  map.onpointerdown = (event) => fingers.set(event.pointerId, pointOf(event));
  map.onpointerup = map.onpointercancel = map.onpointerleave = (event) => fingers.delete(event.pointerId);
  map.onpointermove = (event) => {
    const [from, to] = [fingers.get(event.pointerId), pointOf(event)];
    const other = [...fingers.values()].find((finger) => finger !== from);
    const gap = (p, q) => Math.hypot(p.x - q.x, p.y - q.y) || 1;
    if (!from || (!map.hasPointerCapture(event.pointerId) && gap(from, to) < 4)) return;
    map.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, to);
    if (other) change(gap(to, other) / gap(from, other), other);
    else change(1, to, to.x - from.x, to.y - from.y);
  };
}
