// Reducing samples to what a view's pixels can show, with no extreme lost.
// A view is {low, high, width}: the ends of the axis, and the pixels between them.

const FEW_DOTS = 3000, DOT = 3;

function inView(x, view) {
  return [countBelow(x, view.low), countUpTo(x, view.high)];
}

// For each column of pixels that has samples: their span, and the least and greatest of them.
function columnsOf({ x, y }, view, pixels = 1) {
  const [begin, end] = inView(x, view), step = (view.high - view.low) / view.width * pixels;
  const columns = [];
  for (let first = begin, last; first < end; first = last) {
    const edge = view.low + (Math.floor((x[first] - view.low) / step) + 1) * step;
    last = clamp(countBelow(x, edge), first + 1, end);
    let least = first, most = first, low = y[first], high = low;
    for (let k = first + 1; k < last; k++) {
      const value = y[k];
      if (value < low) { low = value; least = k; }
      else if (value > high) { high = value; most = k; }
    }
    columns.push({ first, last, least, most });
  }
  return columns;
}

// The columns in unbroken stretches, with a sample beyond each end so that a line leaves the view.
function stretchesOf({ x, pause }, columns, view, timeline) {
  const [begin, end] = inView(x, view), stretches = [];
  const alone = k => (k >= 0 && k < x.length ? [{ first: k, last: k + 1, least: k, most: k }] : []);
  for (const column of [...alone(begin - 1), ...columns, ...alone(end)]) {
    const before = x[column.first - 1], here = x[column.first];
    const broken = here - before > pause || timeline.pieceAt(before) !== timeline.pieceAt(here);
    if (broken || !stretches.length) stretches.push([]);
    stretches.at(-1).push(column);
  }
  return stretches;
}

function lineThrough({ x, y }, stretches) {
  const line = { x: [], y: [] };
  for (const stretch of stretches) {
    const picks = [];
    for (const { first, last, least, most } of stretch) {
      const ordered = [Math.min(least, most), Math.max(least, most)];
      for (const k of last - first > 4 ? ordered : [first, first + 1, first + 2, first + 3]) {
        if (k < last && k !== picks.at(-1)) picks.push(k);
      }
    }
    if (picks.length === 1) picks.push(picks[0]);
    for (const k of picks) { line.x.push(x[k]); line.y.push(y[k]); }
    line.x.push(null);
    line.y.push(null);
  }
  return line;
}

// The outline of the 95% band, cut off just outside the panel.
function bandAround({ x, y, std }, stretches, [bottom, top], unknown) {
  const band = { x: [], y: [] }, cut = value => clamp(value, 2 * bottom - top, 2 * top - bottom);
  let edge = [];
  const close = () => {
    if (!edge.length) return;
    band.x.push(...edge.map(one => one.x), ...edge.map(one => one.x).reverse(), null);
    band.y.push(...edge.map(one => one.high), ...edge.map(one => one.low).reverse(), null);
    edge = [];
  };
  for (const stretch of stretches) {
    for (const { first, last } of stretch) {
      let low = Infinity, high = -Infinity;
      for (let k = first; k < last; k++) {
        if (!(std[k] < unknown)) continue;
        const reach = 1.96 * std[k];
        if (y[k] - reach < low) low = y[k] - reach;
        if (y[k] + reach > high) high = y[k] + reach;
      }
      if (low <= high) edge.push({ x: x[(first + last) >> 1], low: cut(low), high: cut(high) });
      else close();
    }
    close();
  }
  return band;
}

// Strokes [x, low, high]. Dots that would touch in a column become one stroke, from the least of
// them to the greatest, so a cloud keeps its shape and an outlier stands alone.
function strokesOf({ x, y }, columns, [bottom, top], height) {
  const strokes = [], cells = Math.ceil(height / DOT), scale = cells / (top - bottom);
  const few = columns.length && columns.at(-1).last - columns[0].first <= FEW_DOTS;
  const lows = new Float64Array(cells + 2), highs = lows.slice(), places = lows.slice();
  for (const { first, last } of columns) {
    lows.fill(Infinity);
    highs.fill(-Infinity);
    for (let k = first; k < last; k++) {
      const value = y[k];
      if (value < bottom || value > top) continue;
      if (few) { strokes.push([x[k], value, value]); continue; }
      const cell = ((value - bottom) * scale) | 0;
      if (value < lows[cell]) { lows[cell] = value; places[cell] = x[k]; }
      if (value > highs[cell]) highs[cell] = value;
    }
    for (let cell = 0; cell <= cells; cell++) {
      if (lows[cell] === Infinity) continue;
      const from = cell;
      while (lows[cell + 1] < Infinity) cell++;
      strokes.push([cell > from ? x[(first + last) >> 1] : places[from], lows[from], highs[cell]]);
    }
  }
  return strokes;
}

// Boxes {mode, from, to, lane, lanes}. Runs too short to see are widened to their column, whose
// height they share, and are `brief`.
function boxesOf({ edges, modes }, view) {
  const step = 2 * (view.high - view.low) / view.width, boxes = [], crowded = new Map();
  const end = Math.min(countUpTo(edges, view.high), modes.length);
  for (let run = Math.max(countUpTo(edges, view.low) - 1, 0); run < end; run++) {
    const mode = modes[run], from = edges[run], to = edges[run + 1];
    if (mode < 0 || to < view.low) continue;
    if (to - from >= step) {
      boxes.push({ mode, from: Math.max(from, view.low), to: Math.min(to, view.high), lane: 0, lanes: 1 });
      continue;
    }
    const last = Math.floor((to - view.low) / step);
    for (let column = Math.floor((from - view.low) / step); column <= last; column++) {
      if (!crowded.has(column)) crowded.set(column, new Set());
      crowded.get(column).add(mode);
    }
  }
  for (const [column, present] of crowded) {
    const from = view.low + column * step;
    [...present].sort((a, b) => a - b).forEach((mode, lane) => {
      boxes.push({ mode, from, to: from + step, lane, lanes: present.size, brief: true });
    });
  }
  return boxes;
}

function oneAPixel(x, view) {
  const step = (view.high - view.low) / view.width, [begin, end] = inView(x, view), found = [];
  for (let k = begin; k < end; k = Math.max(countBelow(x, x[k] + step), k + 1)) found.push(x[k]);
  return found;
}
