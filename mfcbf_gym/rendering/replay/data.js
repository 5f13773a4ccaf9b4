// Unpack what packing.py wrote. Points are measured from the domain's lower-left corner.

/** Some numbers for each frame. */
class Series {
  static async of(packed) {
    if (!packed) return null;
    const text = atob(packed.content);
    const compressed = new Uint8Array(text.length);
    for (let k = 0; k < text.length; k++) compressed[k] = text.charCodeAt(k);
    const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Series(packed, new Uint8Array(await new Response(stream).arrayBuffer()));
  }

  constructor({ low, step, width }, planes) {
    const codes = new Uint16Array(planes.length / 2);
    const frames = codes.length / width;
    for (let start = 0; start < codes.length; start += frames) {
      let code = 0;
      for (let k = start; k < start + frames; k++) {
        codes[k] = code = (code + planes[k] + 256 * planes[codes.length + k]) & 0xffff;
      }
    }
    Object.assign(this, { low, step, width, frames, codes });
  }

  at(frame, index) {
    const code = this.codes[index * this.frames + frame];
    return code ? this.low + (code - 1) * this.step : NaN;
  }

  /** Returns the vector of an agent, or null if it has none. */
  vector(frame, agent) {
    const x = this.at(frame, 2 * agent);
    return Number.isNaN(x) ? null : [x, this.at(frame, 2 * agent + 1)];
  }
}

/** Puts a Series in the place of each packed one, and an image in that of each picture's address. */
async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if ("content" in value) return Series.of(value);
  if (Array.isArray(value) && typeof value[0] === "number") return value;
  for (const key of Object.keys(value)) value[key] = await unpack(value[key]);
  if ("picture" in value) {
    value.picture = Object.assign(new Image(), { src: value.picture });
    await value.picture.decode();
  }
  return value;
}

/** Returns the index of the last of some rising times that is not after a time. */
function frameAt(times, time) {
  let [low, high] = [0, times.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (times[middle] <= time) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Returns the shortest vector from one point of a run's domain to another. */
function between(run, from, to) {
  return run.size.map((side, axis) => {
    const way = to[axis] - from[axis];
    return run.periodic ? way - side * Math.round(way / side) : way;
  });
}

function added(point, vector, factor = 1) {
  return [point[0] + factor * vector[0], point[1] + factor * vector[1]];
}

/** Returns the frames in which any of some running counts rises. */
function rises(...counts) {
  return [...counts[0].keys()].filter(k => counts.some(each => each[k] > (k ? each[k - 1] : 0) + 1e-6));
}

function rounded(value, digits = 3) {
  return String(Number(value.toPrecision(digits))).replace("-", "−");
}

/** Writes a value to a thousandth of a scale, so that a figure's length stays as it changes. */
function toScale(value, scale) {
  const decimals = Math.min(Math.max(3 - Math.floor(Math.log10(scale)), 0), 20);
  return (Number(value.toFixed(decimals)) + 0).toFixed(decimals).replace("-", "−");
}
