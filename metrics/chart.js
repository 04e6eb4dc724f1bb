"use strict";

// The chart in a card. A point is {start, time, ...}: it covers the seconds between the two.

const WIDTH = 1000;
const HEIGHT = 100;

function element(tag, text, tone) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (tone) made.dataset.tone = tone;
  return made;
}

function clock(time, withSeconds = true) {
  const second = withSeconds ? "2-digit" : undefined;
  return new Date(time * 1000).toLocaleTimeString([], { hourCycle: "h23", hour: "2-digit", minute: "2-digit", second });
}

// The least round number, whose half is round too, that is at least `value`.
function roundUp(value) {
  if (!(value > 0)) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value * (1 - 1e-9));
}

// Times are rounded to a millisecond, so anything more is a time in which no server ran.
const adjoins = (earlier, later) => later.start - earlier.time < 0.01;

// Points that follow each other with no gap, and all have a value.
function stretches(points, read) {
  const found = [];
  let last = null;
  for (const point of points) {
    if (!Number.isFinite(read(point))) {
      last = null;
      continue;
    }
    if (last === null || !adjoins(last, point)) found.push([]);
    found.at(-1).push((last = point));
  }
  return found;
}

const set = (parent, name, path) => parent.querySelector(name).setAttribute("d", path);

function labelAxes(card, format, low, high, across) {
  const label = (name, texts) => card.querySelector(name).replaceChildren(...texts.map((text) => element("span", text)));
  label(".scale", [high, (low + high) / 2, low].map(format));
  label(".times", across);
}

class Chart {
  // `spec.lines` are {label, tone, read, reference}; the first is filled. `spec.range` gives the scale for the
  // least and greatest value, `spec.format` writes a value, and `spec.shade` picks points to mark.
  constructor(card, spec, onPoint) {
    this.card = card;
    this.spec = spec;
    card.querySelector("svg").setAttribute("aria-label", `${spec.title} over time`);
    const pattern = card.querySelector("g");
    this.lines = spec.lines.map((line) => {
      const group = pattern.cloneNode(true);
      const key = element("li", line.label, line.tone);
      group.dataset.tone = line.tone;
      for (const part of [group, key]) part.classList.toggle("reference", Boolean(line.reference));
      pattern.after(group);
      card.querySelector(".legend").append(key);
      return { ...line, group, key };
    });
    pattern.remove();

    const plot = card.querySelector(".plot");
    const point = (event) => {
      const box = plot.getBoundingClientRect();
      onPoint(Math.min(1, Math.max(0, (event.clientX - box.left) / box.width)));
    };
    plot.addEventListener("pointerdown", point);
    plot.addEventListener("pointermove", point);
    plot.addEventListener("pointerleave", () => onPoint(null));
  }

  // The legend gives the values of `chosen`, at which the cursor stands if `pointing`.
  draw(points, from, to, chosen, pointing) {
    const { card, spec } = this;
    const values = this.lines.flatMap((line) => points.map(line.read)).filter(Number.isFinite);
    card.classList.toggle("empty", !values.length);
    const [low, high] = spec.range(Math.min(...values), Math.max(...values));
    const x = (time) => (WIDTH * Math.max(0, (time - from) / (to - from))).toFixed(1);
    const y = (value) => (HEIGHT * Math.min(1, (high - value) / (high - low))).toFixed(1);

    for (const line of this.lines) {
      let stroke = "";
      let fill = "";
      for (const stretch of stretches(points, line.read)) {
        const [first, last] = [stretch[0], stretch.at(-1)];
        const corners = stretch.map((point) => `L${x(point.time)} ${y(line.read(point))}`).join("");
        const path = `M${x(first.start)} ${y(line.read(first))}${corners}`;
        stroke += path;
        fill += `${path}L${x(last.time)} ${y(Math.max(low, 0))}H${x(first.start)}Z`;
      }
      set(line.group, ".line", stroke);
      set(line.group, ".area", line === this.lines[0] && !spec.shade ? fill : "");
      line.key.hidden = !stroke;
      line.key.textContent = `${line.label} ${spec.format(chosen ? line.read(chosen) : NaN)}`;
    }
    const marked = stretches(points, (point) => (spec.shade?.(point) ? 1 : NaN));
    set(card, ".shade", marked.map((run) => `M${x(run[0].start)} 0H${x(run.at(-1).time)}V${HEIGHT}H${x(run[0].start)}Z`).join(""));
    set(card, ".cursor", pointing && chosen ? `M${x(chosen.time)} 0V${HEIGHT}` : "");

    labelAxes(card, spec.format, low, high, [from, (from + to) / 2, to].map((time) => clock(time, to - from < 600)));
  }
}

// One point's values at evenly spaced `spec.stops`, each {read, label, key}.
class Curve {
  constructor(card, spec) {
    this.card = card;
    this.spec = spec;
    card.classList.add("curve");
    card.querySelector("svg").setAttribute("aria-label", spec.title);
    card.querySelector("g").dataset.tone = "blue";
  }

  draw(points, from, to, chosen) {
    const { card, spec } = this;
    const values = chosen ? spec.stops.map((stop) => stop.read(chosen)).filter(Number.isFinite) : [];
    const stops = values.length ? spec.stops : [];
    card.classList.toggle("empty", !values.length);
    const [low, high] = spec.range(0, Math.max(0, ...values));
    const x = (i) => ((WIDTH * (i + 0.5)) / values.length).toFixed(1);
    const corners = values.map((value, i) => `${x(i)} ${((HEIGHT * (high - value)) / (high - low)).toFixed(1)}`);
    set(card, ".line", corners.map((corner, i) => (i ? "L" : "M") + corner).join(""));
    set(card, ".dots", corners.map((corner) => `M${corner}h0`).join(""));
    labelAxes(card, spec.format, low, high, stops.map((stop) => stop.label(chosen)));
    card.querySelector(".legend").replaceChildren(...stops.map((stop) => element("li", stop.key(chosen))));
  }
}
