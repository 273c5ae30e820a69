// A panel of series, scaled to what is in view.

const FENCE = 5;  // spans beyond the bulk, where a reading stops counting for the scale
const VAGUE = 1000;  // times its usual deviation, where an estimate does
const FEW_JUMPS = 40, SNAP = 4;
const WIDTHS = { broad: 3.5, line: 1.5, thin: 1 };

class Extent {
  low = Infinity;
  high = -Infinity;

  take(value) {
    if (value < this.low) this.low = value;
    if (value > this.high) this.high = value;
  }

  get span() { return this.high - this.low; }
}

function usualStd({ std }, columns) {
  return std ? quantile(sampled(0, columns.length, k => std[columns[k].first]), 0.5) : 0;
}

// Lines count wherever they are known, and readings and bands unless they would dwarf the rest.
function fittingRange(shown, guides, unknown) {
  const extent = new Extent(), dots = shown.filter(one => one.series.style === "dots");
  const lines = shown.filter(one => !dots.includes(one));
  for (const { series, columns } of lines) {
    const vague = Math.min(VAGUE * usualStd(series, columns) || unknown, unknown);
    for (const { least, most } of columns) {
      for (const k of [least, most]) {
        if (!(series.std?.[k] >= vague) && Math.abs(series.y[k]) < unknown) extent.take(series.y[k]);
      }
    }
  }
  const tail = extent.span >= 0 ? 0.25 : 0.05;
  for (const { series, columns } of dots) {
    const values = sampled(columns[0].first, columns.at(-1).last, k => series.y[k]);
    extent.take(quantile(values, tail));
    extent.take(quantile(values, 1 - tail));
  }
  if (!(extent.span >= 0)) return fullRange(shown, guides);
  const reach = FENCE * extent.span || Infinity, low = extent.low - reach, high = extent.high + reach;
  const takeNear = value => low <= value && value <= high && extent.take(value);
  for (const { series: { y }, columns } of dots) {
    for (const { first, last, least, most } of columns) {
      if (low <= y[least] && y[most] <= high) [y[least], y[most]].forEach(takeNear);
      else for (let k = first; k < last; k++) takeNear(y[k]);
    }
  }
  guides.forEach(takeNear);
  const bands = lines.map(one => 1.96 * usualStd(one.series, one.columns));
  const band = Math.max(0, ...bands.filter(one => one < (2 * extent.span || unknown)));
  return padded(extent, band);
}

function fullRange(shown, guides) {
  const extent = new Extent();
  for (const { series: { y }, columns } of shown) {
    for (const { least, most } of columns) [y[least], y[most]].forEach(value => extent.take(value));
  }
  guides.forEach(value => extent.take(value));
  return extent.span >= 0 ? padded(extent, 0) : [-1, 1];
}

function padded({ low, high }, band) {
  [low, high] = [low, high].map(value => clamp(value, -1e300, 1e300));
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = Math.max(0.07 * (high - low), band) || 0.01 * size || 1;
  return [low - Math.max(margin, size * 1e-13), high + Math.max(margin, size * 1e-13)];
}

// Arrowheads at the panel's edge, for what lies beyond it.
function offScale({ x, y }, columns, [bottom, top], view, height) {
  const across = 4 * (view.high - view.low) / view.width, up = 7 * (top - bottom) / height;
  const arrow = (k, tip, base) => `M${x[k]},${tip}L${x[k] - across},${base}H${x[k] + across}Z`;
  return columns.flatMap(({ least, most }) => [
    ...(y[least] < bottom ? [arrow(least, bottom, bottom + up)] : []),
    ...(y[most] > top ? [arrow(most, top, top - up)] : []),
  ]);
}

function valueText({ y, std, rough }, k, unknown) {
  if (rough) return String(Number(y[k].toPrecision(4)));
  if (!std || std[k] === 0) return String(y[k]);
  if (!(std[k] < unknown)) return `${Number(y[k].toPrecision(10))} ± unknown`;
  const place = Math.min(std[k], Math.abs(y[k]) || Infinity) / 100;
  return `${toPlace(y[k], Math.max(place, std[k] / 1000))} ± ${toPlace(std[k], std[k] / 10)}`;
}

class Panel extends Chart {
  padding = { t: 6, b: 6 };

  constructor(section, page, spec, height) {
    super(section, page);
    this.spec = spec;
    this.height = Math.max(spec.limits ? Math.round(0.75 * height) : height, 16 * spec.series.length + 22);
    this.plot.style.height = `${this.height + 12}px`;
    add(this.key, "h2", "", spec.title);
    this.series = spec.series.map(one => {
      const series = { ...one, readout: addEntry(this.key, one.name, one.style, one.colour) };
      const entry = series.readout.parentNode;
      entry.addEventListener("click", () => {
        series.off = entry.classList.toggle("off");
        page.refresh();
      });
      return series;
    });
  }

  async draw(view) {
    if (!this.loaded) {
      await Promise.all(this.series.map(async one => Object.assign(one, await samplesOf(one))));
      this.loaded = true;
    }
    const { timeline, unknown, marks, fitsOutliers } = this.page, { guides, limits } = this.spec;
    const all = this.series.filter(series => !series.off)
      .map(series => ({ series, columns: columnsOf(series, view, series.style === "dots" ? 2 : 1) }));
    const shown = all.filter(one => one.columns.length);
    const range = this.range = fitsOutliers ? fullRange(shown, guides) : limits ?? fittingRange(shown, guides, unknown);
    const sparse = all.every(one => one.series.style !== "dots" || one.columns.length < 250);
    const opacity = all.filter(one => one.series.std).length > 1 ? "1c" : "38";
    const bands = [], beneath = [], lines = [], shapes = [];
    for (const { series, columns } of all) {
      const { colour, style } = series;
      const arrows = offScale(series, columns, range, view, this.height);
      shapes.push({ ...filled(arrows, colour), name: "off scale" });
      if (style === "dots") {
        const strokes = strokesOf(series, columns, range, this.height);
        const path = strokes.map(([x, low, high]) => `M${x},${low}V${high}`);
        shapes.push({ ...stroked(path, colour, sparse ? 5 : DOT), name: "dots" });
        continue;
      }
      const stretches = stretchesOf(series, columns, view, timeline);
      const line = { color: colour, width: WIDTHS[style], simplify: false };
      (style === "broad" ? beneath : lines).push({ ...lineThrough(series, stretches), name: style, mode: "lines", line });
      if (!series.std) continue;
      const outline = bandAround(series, stretches, range, unknown);
      bands.push({ ...outline, name: "band", mode: "none", fill: "toself", fillcolor: colour + opacity });
    }
    const jumps = oneAPixel(marks.jumps, view), rules = jumps.length > FEW_JUMPS ? [] : jumps;
    shapes.push(stroked(rules.map(x => `M${x},0V1`), JUMP, 1, { yref: "paper", dash: "2px,4px" }));
    shapes.push(stroked(guides.map(y => `M${view.low},${y}H${view.high}`), "#555", 1, { dash: "4px,4px" }));
    await this.show(view, [...bands, ...beneath, ...lines], shapes, { range: [...range], ...valueTicks(...range, this.height) });
  }

  // The sample nearest to the pointer on the screen, so that a spike can be picked from afar.
  pick(x, pixelsDown, view) {
    if (!this.range) return { x };
    const [bottom, top] = this.range, pixel = (view.high - view.low) / view.width;
    let best = { x, distance: Infinity };
    for (const series of this.series.filter(one => !one.off && one.x.length)) {
      const closest = nearest(series.x, x);
      const first = Math.min(countBelow(series.x, x - SNAP * pixel), closest);
      const last = Math.max(countUpTo(series.x, x + SNAP * pixel), closest + 1);
      for (let k = first; k < last; k++) {
        const down = (top - clamp(series.y[k], bottom, top)) / (top - bottom) * this.height;
        const across = Math.abs(series.x[k] - x) / pixel;
        const distance = Math.hypot(across, down - pixelsDown) + (across > SNAP) * 1e6 * across;
        if (distance < best.distance) best = { x: series.x[k], among: series.x, k, distance };
      }
    }
    return best;
  }

  // The first place at or after x where a series has a sample.
  sampleFrom(x) {
    return Math.min(...(this.loaded ? this.series : []).map(one => one.x[countBelow(one.x, x)] ?? Infinity));
  }

  // A series with no sample there gives its nearest, and how far away that is.
  read(picked) {
    const { timeline, unknown } = this.page;
    for (const series of this.loaded ? this.series : []) {
      const k = series.x === picked.among ? picked.k : nearest(series.x, picked.x);
      const away = series.x[k] - picked.x, there = Math.abs(away) <= timeline.interval * 1e-6;
      const near = timeline.unit && Math.abs(away) <= series.pause
        && timeline.pieceAt(series.x[k]) === timeline.pieceAt(picked.x);
      const when = there ? "" : ` (${away > 0 ? "+" : ""}${Number(away.toPrecision(2))} s)`;
      series.readout.textContent = there || near ? valueText(series, k, unknown) + when : "–";
      series.readout.classList.toggle("elsewhere", !there);
    }
  }
}
