// The embedded arrays, each unpacked when it is first needed, and searches in them.

const unpacked = new Map();

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return bytes;
}

async function unpack(holder) {
  const size = Number(holder.dataset.size), inflating = new DecompressionStream("deflate");
  const writer = inflating.writable.getWriter();
  writer.write(fromBase64(holder.textContent));
  writer.close();
  holder.remove();
  const changes = new Uint8Array(await new Response(inflating.readable).arrayBuffer());
  const count = changes.length / size, bytes = new Uint8Array(changes.length);
  for (let plane = 0; plane < size; plane++) {
    for (let k = 0, byte = 0; k < count; k++) {
      bytes[k * size + plane] = byte = (byte + changes[plane * count + k]) & 255;
    }
  }
  return new (size === 8 ? Float64Array : Float32Array)(bytes.buffer);
}

function array(place) {
  if (place === null) return null;
  if (!unpacked.has(place)) unpacked.set(place, unpack(document.getElementById(`array${place}`)));
  return unpacked.get(place);
}

// A series' samples that have a value. `pause` is the longest interval that a line may cross.
async function samplesOf(series) {
  let [x, y, std] = await Promise.all([series.x, series.y, series.std].map(array));
  const kept = new Int32Array(y.length);
  let count = 0;
  for (let k = 0; k < y.length; k++) if (Number.isFinite(x[k] + y[k])) kept[count++] = k;
  if (count < y.length) {
    [x, y, std] = [x, y, std].map(all => all && all.slice(0, count).map((_, k) => all[kept[k]]));
  }
  const steps = sampled(1, count, k => x[k] - x[k - 1]).filter(step => step > 0);
  return { x, y, std, pause: 20 * quantile(steps, 0.9) };
}

// Some values from first..last-1, sorted. The picks are uneven, so as to follow no period.
function sampled(first, last, value, most = 1000) {
  const count = Math.max(last - first, 0), stride = Math.max(count / most, 1);
  const pick = k => first + Math.floor((k + (stride > 1 ? (k * 0.618034) % 1 : 0)) * stride);
  return Float64Array.from({ length: Math.min(count, most) }, (_, k) => value(pick(k))).sort();
}

function quantile(sorted, share) {
  return sorted[Math.round(share * (sorted.length - 1))];
}

function countBelow(x, value, orEqual = false) {
  let low = 0, high = x.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (x[middle] < value || (orEqual && x[middle] === value)) low = middle + 1;
    else high = middle;
  }
  return low;
}

function countUpTo(x, value) {
  return countBelow(x, value, true);
}

function nearest(x, value) {
  const k = countBelow(x, value);
  return k === x.length || (k > 0 && value - x[k - 1] < x[k] - value) ? k - 1 : k;
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
