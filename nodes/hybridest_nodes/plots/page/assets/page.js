// The one view that all charts share, and the controls that move it.

const HELP = "Drag to zoom, Shift-drag to pan, Ctrl-wheel to zoom at the pointer, double-click for all.";
const BANDS = " Bands are 95%; the ± on hover is one deviation.";
const CLOSE_UP = 100;  // samples around an event
const byId = id => document.getElementById(id);

class Page {
  constructor() {
    this.ready = this.open(JSON.parse(byId("spec").textContent));
  }

  async open(spec) {
    this.timeline = new Timeline(spec.timeline);
    this.unknown = spec.unknown;
    this.unhealthy = spec.unhealthy;
    const [x, jump] = await Promise.all([spec.marks.x, spec.marks.jump].map(array));
    this.marks = { x, jump, text: spec.marks.text, jumps: x.filter((_, k) => jump[k]) };
    const strips = await Promise.all(spec.strips.map(
      async one => ({ ...one, edges: await array(one.edges), modes: await array(one.modes) })));
    this.strips = new Strips(byId("strips"), this, strips, spec.modes);
    const height = clamp(Math.round(520 / spec.panels.length), 120, 240);
    this.panels = spec.panels.map(one => new Panel(add(byId("panels"), "section"), this, one, height));
    this.charts = [this.strips, ...this.panels];
    const shading = spec.unhealthy.length ? [{ name: "not healthy", colour: UNHEALTHY }] : [];
    for (const { name, colour } of [...spec.modes, ...shading]) {
      const entry = add(byId("modes"), "span");
      addSwatch(entry, "mode", colour);
      entry.append(name);
    }
    document.querySelector("header").classList.toggle("tall", strips.length > 14);
    byId("stepping").hidden = !x.length;
    if (!this.marks.jumps.length) byId("kind").options[0].remove();
    await this.zoom(...this.timeline.whole);
    this.listen();
    const banded = spec.panels.some(panel => panel.series.some(one => one.std !== null));
    byId("status").textContent = HELP + (banded ? BANDS : "");
  }

  listen() {
    const all = () => {
      this.stepped = undefined;
      return this.zoom(...this.timeline.whole);
    };
    const buttons = { all, in: () => this.scale(0.5), out: () => this.scale(2),
      previous: () => this.step(-1), next: () => this.step(1) };
    const keys = { 0: all, "+": buttons.in, "=": buttons.in, "-": buttons.out, p: buttons.previous,
      n: buttons.next, ArrowLeft: () => this.pan(-0.25), ArrowRight: () => this.pan(0.25) };
    for (const [id, act] of Object.entries(buttons)) byId(id).addEventListener("click", act);
    byId("wild").addEventListener("change", () => this.refresh());
    addEventListener("keydown", event => {
      if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(keys, event.key)) return;
      event.preventDefault();
      keys[event.key]();
    });
    for (const change of ["scroll", "resize"]) addEventListener(change, () => this.draw());
    new ResizeObserver(() => this.width !== this.view.width && this.refresh()).observe(byId("panels"));
    byId("verdict").addEventListener("toggle", () => this.draw());
    for (const { plot } of this.charts) {
      // plotly covers the page while a button is down, so no dblclick arrives.
      plot.addEventListener("mousedown", event => event.detail === 2 && all(), true);
      plot.addEventListener("wheel", event => this.wheel(event), { passive: false });
    }
  }

  get fitsOutliers() { return byId("wild").checked; }

  get left() { return this.strips.plot.getBoundingClientRect().left + MARGIN.l; }

  get width() { return Math.max(this.strips.plot.clientWidth - MARGIN.l - MARGIN.r, 100); }

  placeOf({ clientX }) {
    const { low, high, width } = this.view;
    return low + clamp((clientX - this.left) / width, 0, 1) * (high - low);
  }

  zoom(low, high) {
    const [first, last] = this.timeline.whole;
    const span = clamp(high - low, Math.max(2 * this.timeline.interval, last * 1e-12), last - first);
    low = clamp((low + high - span) / 2, first, last - span);
    this.view = { low, high: low + span, width: this.width };
    return this.draw();
  }

  refresh() {
    return this.zoom(this.view.low, this.view.high);
  }

  scale(factor, about = (this.view.low + this.view.high) / 2) {
    return this.zoom(...[this.view.low, this.view.high].map(end => about + (end - about) * factor));
  }

  pan(share) {
    const { low, high } = this.view;
    return this.zoom(low + share * (high - low), high + share * (high - low));
  }

  wheel(event) {
    const zooms = event.ctrlKey || event.metaKey;
    if (!zooms && Math.abs(event.deltaX) <= Math.abs(event.deltaY)) return;
    event.preventDefault();
    if (zooms) this.scale(Math.exp(clamp(event.deltaY, -50, 50) / 100), this.placeOf(event));
    else this.pan(event.deltaX / this.view.width);
  }

  // Only charts on the screen are drawn, and views that come faster than that are skipped.
  draw() {
    const isDue = chart => {
      const { top, bottom } = chart.section.getBoundingClientRect();
      return chart.view !== this.view && bottom > 0 && top < innerHeight;
    };
    return this.drawing ??= (async () => {
      try {
        await new Promise(requestAnimationFrame);
        for (let due; (due = this.charts.filter(isDue)).length;) {
          const { view } = this;
          await Promise.all(due.map(chart => chart.draw(chart.view = view)));
        }
        if (this.picked) this.point(this.picked);
      } finally {
        this.drawing = null;
      }
    })();
  }

  hover(chart, event) {
    if (event.buttons) return;
    const down = event.clientY - chart.plot.getBoundingClientRect().top - chart.padding.t;
    this.point(chart.pick(this.placeOf(event), down, this.view));
  }

  point(picked) {
    const { low, high, width } = this.view, cursor = byId("cursor"), { mark } = this.picked = picked;
    const left = this.left - cursor.parentNode.getBoundingClientRect().left;
    cursor.hidden = picked.x < low || picked.x > high;
    cursor.style.left = `${left + (picked.x - low) / (high - low) * width}px`;
    // An event falls between samples, so the values are those just after it.
    const after = Math.min(...this.panels.map(panel => panel.sampleFrom(picked.x)));
    this.charts.forEach(chart => chart.read(mark === undefined || after === Infinity ? picked : { x: after }));
    if (mark === undefined) return;
    const { x, text } = this.marks;
    byId("status").textContent = `Event ${mark + 1} of ${x.length}, at ${this.timeline.text(x[mark])}: ${text[mark]}`;
  }

  // From the event last stepped to while that is in view. Else from a wide view's edge, or from a
  // close one's middle.
  step(direction) {
    const { x, jump } = this.marks, { low, high } = this.view, any = byId("kind").value === "event";
    const close = CLOSE_UP * this.timeline.interval, wide = high - low > 5 * close;
    const whole = high - low >= 0.999 * (this.timeline.whole[1] - this.timeline.whole[0]);
    const from = !wide && !whole ? (low + high) / 2 : direction > 0 ? low : high;
    let mark = low <= x[this.stepped] && x[this.stepped] <= high
      ? this.stepped + direction : countBelow(x, from) - (direction < 0);
    while (mark in x && !any && !jump[mark]) mark += direction;
    if (!(mark in x)) return this.draw();
    const span = wide || whole ? close : high - low;
    this.picked = { x: x[mark], mark: this.stepped = mark };
    return this.zoom(x[mark] - span / 2, x[mark] + span / 2);
  }
}

window.page = new Page();
