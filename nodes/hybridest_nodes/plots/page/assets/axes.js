// Ticks, and numbers and times as text.

const DAY = 86400, MONTH = 30.44 * DAY;
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600,
  43200, DAY, 2 * DAY, 7 * DAY, 14 * DAY];

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find(factor => factor * power >= least * (1 - 1e-9));
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step), count = clamp(Math.floor(high / step) - first + 1, 0, 50);
  return Array.from({ length: count }, (_, k) => (first + k) * step);
}

// With its digits down to the place of `step`.
function toPlace(value, step) {
  const place = Math.floor(Math.log10(step) + 1e-9), size = Math.abs(value);
  if (size < 10 ** place / 2) return "0";
  if (size < 1e10 && (place >= -6 || size >= 1e-3)) return value.toFixed(clamp(-place, 0, 15));
  return value.toExponential(clamp(Math.floor(Math.log10(size)) - place, 0, 15));
}

function valueTicks(low, high, height) {
  const step = roundStep((high - low) / (height / 20)), tickvals = multiples(low, high, step);
  return { tickvals, ticktext: tickvals.map(value => toPlace(value, step)) };
}

// As timeline.py: pieces that each go from `first` to `last` on a clock, drawn from `start`.
class Timeline {
  constructor(spec) {
    Object.assign(this, spec);
    this.end = this.start.map((start, k) => start + (this.last[k] - this.first[k]));
    const margin = Math.max(this.end.at(-1) / 200, this.interval / 2);
    this.whole = [-margin, this.end.at(-1) + margin];
    this.unit = this.name === "row" ? "" : " s";
  }

  pieceAt(x) {
    return Math.max(countUpTo(this.start, x + this.interval / 2) - 1, 0);
  }

  date(t, decimals) {
    const rounded = Number(t.toFixed(decimals)), whole = Math.floor(rounded);
    const [day, time] = (new Date((this.origin + whole) * 1000).toJSON() ?? "?T?").split("T");
    return [day, time.slice(0, 8) + (rounded - whole).toFixed(decimals).slice(1)];
  }

  // With every digit that the stamp and its place both hold.
  text(x) {
    const piece = this.pieceAt(x), t = this.first[piece] + (x - this.start[piece]);
    const noise = Math.max(Math.abs(t), Math.abs(x), this.interval) * 4e-16;
    const decimals = clamp(Math.floor(-Math.log10(noise)), 0, this.interval < 1e-6 ? 15 : 9);
    const trimmed = text => (text.includes(".") ? text.replace(/\.?0*$/, "") : text);
    const clock = this.clock.at(-1) ? `, clock ${this.clock[piece] + 1}` : "";
    if (!this.dated) return trimmed((this.origin + t).toFixed(decimals)) + this.unit + clock;
    const [day, time] = this.date(t, decimals);
    return (this.interval >= DAY && trimmed(time) === "00:00:00" ? day : `${day} ${trimmed(time)}`) + clock;
  }

  // Round stamps at least `least` apart, each with its label.
  stamps(low, high, least) {
    if (!this.dated) {
      const step = roundStep(this.unit ? least : Math.max(least, 1));
      return multiples(low, high, step).map(t => [t, toPlace(this.origin + t, step)]);
    }
    if (least > CLOCK_STEPS.at(-1)) {
      const months = [1, 2, 3, 6].find(k => k * MONTH >= least) ?? 12 * roundStep(Math.max(least / MONTH / 12, 1));
      return multiples((this.origin + low) / MONTH - 1, (this.origin + high) / MONTH + 1, months)
        .map(month => Date.UTC(1970, month) / 1000 - this.origin)
        .filter(t => low <= t && t <= high)
        .map(t => [t, this.date(t, 0)[0].slice(0, months < 12 ? 7 : 4)]);
    }
    const step = least < 1 ? roundStep(least) : CLOCK_STEPS.find(one => one >= least);
    const phase = step > 1 ? this.origin % step : 0;
    return multiples(low + phase, high + phase, step).map(shifted => {
      const t = shifted - phase, [day, time] = this.date(t, clamp(Math.ceil(-Math.log10(step) - 1e-9), 0, 12));
      return [t, step >= DAY || time === "00:00:00" ? day : time];
    });
  }

  ticks({ low, high, width }) {
    const long = this.dated || Math.abs(this.first[this.pieceAt(high)]) > 1e6;
    const least = (high - low) * (long ? 115 : 70) / width, tickvals = [], ticktext = [];
    for (let piece = this.pieceAt(low); piece <= this.pieceAt(high); piece++) {
      const start = this.start[piece], first = this.first[piece];
      const [from, to] = [Math.max(low, start), Math.min(high, this.end[piece])];
      for (const [t, label] of this.stamps(first + (from - start), first + (to - start), least)) {
        const x = start + (t - first);
        if (x - tickvals.at(-1) < least / 2) continue;
        tickvals.push(x);
        ticktext.push(label);
      }
    }
    return { tickvals, ticktext };
  }

  // Where the axis skips, at most once a pixel.
  seams({ low, high, width }) {
    const found = [];
    for (let piece = this.pieceAt(low); piece <= this.pieceAt(high); piece++) {
      const seam = [this.end[piece], this.start[piece + 1]];
      if (seam[1] !== undefined && !(seam[0] - found.at(-1)?.[0] < (high - low) / width)) found.push(seam);
    }
    return found;
  }
}
