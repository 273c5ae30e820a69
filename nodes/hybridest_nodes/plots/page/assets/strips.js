// The strips of modes, the row of events, and the axis that every panel shares.

const ROW = 16;

class Strips extends Chart {
  padding = { t: 0, b: 24 };

  constructor(section, page, strips, modes) {
    super(section, page);
    this.modes = modes;
    this.strips = strips.map(strip => ({ ...strip, readout: addEntry(this.key, strip.name) }));
    if (page.marks.x.length) this.eventCount = addEntry(this.key, "events");
    this.rows = strips.length + Boolean(this.eventCount);
    this.height = Math.max(ROW * this.rows, 12);
    this.key.style.paddingTop = `${this.height - ROW * this.rows}px`;
    const { name, dated, unit } = page.timeline;
    this.time = addEntry(this.key, dated ? "time (UTC)" : unit ? `${name} (s)` : name);
    this.time.parentNode.classList.add("axis");
    this.time.id = "time";
  }

  async draw(view) {
    const { marks } = this.page, shapes = [];
    const [long, brief] = [0, 1].map(() => this.modes.map(() => []));
    this.strips.forEach((strip, row) => {
      for (const { mode, from, to, lane, lanes, brief: widened } of boxesOf(strip, view)) {
        const level = k => row + 0.06 + 0.88 * k / lanes;
        (widened ? brief : long)[mode].push(box(from, to, level(lane), level(lane + 1)));
      }
    });
    for (const layer of [long, brief]) {
      shapes.push(...layer.map((boxes, mode) => filled(boxes, this.modes[mode].colour)));
    }
    if (this.eventCount) {
      const ticks = (x, from, to) => oneAPixel(x, view).map(at => `M${at},${this.rows - from}V${this.rows - to}`);
      const count = x => (countUpTo(x, view.high) - countBelow(x, view.low)).toLocaleString("en");
      shapes.push(stroked(ticks(marks.x, 0.4, 0.1), "#666", 1), stroked(ticks(marks.jumps, 0.85, 0.5), JUMP, 1.5));
      const jumps = marks.jumps.length ? `; jumps (red) ${count(marks.jumps)}` : "";
      this.eventCount.textContent = `in view ${count(marks.x)}${jumps}`;
    }
    await this.show(view, [], shapes, { range: [this.rows || 1, 0], visible: false }, true);
  }

  // The nearest event, if the pointer is on it.
  pick(x, pixelsDown, view) {
    const { marks } = this.page, mark = nearest(marks.x, x);
    if (!(Math.abs(marks.x[mark] - x) <= SNAP * (view.high - view.low) / view.width)) return { x };
    return pixelsDown >= ROW * this.strips.length ? { x: marks.x[mark], mark } : { x };
  }

  read({ x }) {
    this.time.textContent = this.page.timeline.text(x);
    for (const { edges, modes, readout } of this.strips) {
      const run = countUpTo(edges, x) - 1 - (x === edges.at(-1));
      readout.textContent = this.modes[modes[run]]?.name ?? "–";
    }
  }
}
