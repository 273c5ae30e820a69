// What the panels and the strips share: a plot beside a key. Names go only into the key, as text.

const MARGIN = { l: 84, r: 24 }, JUMP = "#c0392b", UNHEALTHY = "#fbe0dd";
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, typesetMath: false,
  showAxisDragHandles: false };

function add(parent, tag, className = "", text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

function addSwatch(parent, style, colour) {
  add(parent, "i", style).style.background = colour;
}

// A row of the key; returns where its value goes.
function addEntry(key, name, style, colour) {
  const entry = add(key, "div", "entry");
  if (style) addSwatch(entry, style, colour);
  add(entry, "span", "name", name).title = name;
  return add(entry, "span", "value");
}

// Thousands of dots or boxes are one path, where a trace would make an element of each.
// They go below the grid, because plotly does not clear old shapes from the layer above it.
function stroked(pieces, color, width, more = {}) {
  const line = { color, width, dash: more.dash };
  return { type: "path", path: pieces.join(""), layer: "below", line, yref: more.yref };
}

function filled(pieces, fillcolor, more = {}) {
  return { ...stroked(pieces, fillcolor, 0, more), fillcolor, fillrule: "nonzero" };
}

function box(left, right, bottom, top) {
  return `M${left},${bottom}H${right}V${top}H${left}Z`;
}

class Chart {
  constructor(section, page) {
    Object.assign(this, { section, page, key: add(section, "aside"), plot: add(section, "div", "plot") });
    this.plot.addEventListener("mousemove", event => page.hover(this, event));
  }

  async show(view, traces, shapes, yaxis, labelled = false) {
    const { timeline } = this.page, fresh = !this.plot.layout;
    const seams = timeline.seams(view).map(([from, to]) => box(from, to, 0, 1));
    shapes.push({ ...filled(seams, "#d9d9d9", { yref: "paper" }), layer: "above" });
    const pixel = (view.high - view.low) / view.width;
    const shaded = this.page.unhealthy.filter(([from, to]) => to >= view.low && from <= view.high)
      .map(([from, to]) => box(Math.max(from, view.low), Math.min(Math.max(to, from + pixel), view.high), 0, 1));
    shapes.unshift(filled(shaded, UNHEALTHY, { yref: "paper" }));
    const axis = { type: "linear", zeroline: false, gridcolor: "#00000012", tickmode: "array" };
    await Plotly.react(this.plot, traces, {
      width: view.width + MARGIN.l + MARGIN.r,
      height: this.height + this.padding.t + this.padding.b,
      margin: { ...MARGIN, ...this.padding, autoexpand: false },
      font: { family: "system-ui, sans-serif", size: 11, color: "#444" },
      showlegend: false,
      hovermode: false,
      shapes: shapes.filter(shape => shape.path),
      xaxis: { ...axis, ...timeline.ticks(view), range: [view.low, view.high], tickangle: 0,
        showticklabels: labelled, ticks: labelled ? "outside" : "" },
      yaxis: { ...axis, fixedrange: true, ticklabelstandoff: 4, ...yaxis },
    }, CONFIG);
    if (!fresh) return;
    this.plot.on("plotly_relayout", change => {
      if ("xaxis.range[0]" in change) this.page.zoom(change["xaxis.range[0]"], change["xaxis.range[1]"]);
    });
  }
}
