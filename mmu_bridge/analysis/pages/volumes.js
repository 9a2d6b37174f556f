// The cubes and structures that analysis/viewer/packing.py packs. Axes count x, y, z from 0, and places are in mm.

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

export async function unpack({ bytes, strides, text }) {
  const stream = new Response(fromBase64(text)).body.pipeThrough(new DecompressionStream("deflate"));
  const raw = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = raw.length / bytes;
  const codes = bytes === 1 ? raw : new Uint16Array(count);
  for (let i = 0; i < count; i++) codes[i] = raw[i] + (bytes === 1 ? 0 : 256 * raw[count + i]) - 128;
  for (const stride of strides) {
    for (let i = stride; i < count; i++) codes[i] += codes[i - stride];
  }
  return codes;
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// Next to a voxel with no value, the nearer of the two counts.
export function between(low, high, share) {
  const value = low + share * (high - low);
  if (!Number.isNaN(value)) return value;
  return share < 0.5 ? low : high;
}

// An index with a fraction, which stops at the outer centres.
export function indexAt(axis, mm) {
  let [low, high] = [0, axis.length - 1];
  if (mm <= axis[low]) return low;
  if (mm >= axis[high]) return high;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (axis[middle] <= mm) low = middle;
    else high = middle;
  }
  return low + (mm - axis[low]) / (axis[high] - axis[low]);
}

// The same on a grid, and NaN beyond its outer voxels.
export function indexOn({ axes, spacing }, axis, mm) {
  const reach = spacing[axis] / 2 + 1e-3;
  return mm < axes[axis][0] - reach || mm > axes[axis].at(-1) + reach ? Number.NaN : indexAt(axes[axis], mm);
}

export class Cube {
  constructor(packed, codes) {
    this.axes = packed.axes;
    this.spacing = packed.spacing;
    this.codes = codes;
    const scaled = (code) => (code === packed.unknown ? Number.NaN : packed.lowest + packed.step * code);
    this.value = packed.hu ? (code) => packed.hu[code] : scaled;
    this.strides = [1, this.axes[0].length, this.axes[0].length * this.axes[1].length];
  }

  static async of(packed) {
    return new Cube(packed, await unpack(packed.data));
  }

  // Interpolated linearly between the voxels that have a value; NaN off the cube, and where most have none.
  at(place) {
    const indices = place.map((mm, axis) => indexOn(this, axis, mm));
    if (indices.some(Number.isNaN)) return Number.NaN;
    let [sum, known] = [0, 0];
    for (let corner = 0; corner < 8; corner++) {
      let [offset, share] = [0, 1];
      indices.forEach((index, axis) => {
        const isAbove = (corner >> axis) & 1;
        offset += this.strides[axis] * (isAbove ? Math.ceil(index) : Math.floor(index));
        share *= isAbove ? index % 1 : 1 - (index % 1);
      });
      const value = this.value(this.codes[offset]);
      if (!Number.isNaN(value)) [sum, known] = [sum + share * value, known + share];
    }
    return known >= 0.5 ? sum / known : Number.NaN;
  }

  // The plane at this place, row by row; null off the cube.
  cut({ normal, across, up }, mm) {
    const index = indexOn(this, normal, mm);
    if (Number.isNaN(index)) return null;
    const [width, height] = [this.axes[across].length, this.axes[up].length];
    const [below, above] = [Math.floor(index), Math.ceil(index)].map((own) => own * this.strides[normal]);
    const values = new Float32Array(width * height);
    for (let row = 0; row < height; row++) {
      for (let column = 0; column < width; column++) {
        const offset = row * this.strides[up] + column * this.strides[across];
        const low = this.value(this.codes[below + offset]);
        values[row * width + column] = between(low, this.value(this.codes[above + offset]), index % 1);
      }
    }
    return { values, columns: this.axes[across], rows: this.axes[up] };
  }
}

// A structure, as lines of voxels along y.
export class Shape {
  constructor(grid, codes) {
    this.grid = grid;
    const count = codes.length / 4;
    [this.x, this.y, this.z, this.lengths] = [0, 1, 2, 3].map((n) => codes.subarray(n * count, (n + 1) * count));
  }

  static async of(grid, packed) {
    return new Shape(grid, await unpack(packed));
  }

  holds(place) {
    const [x, y, z] = place.map((mm, axis) => Math.round(indexOn(this.grid, axis, mm)));
    return this.x.some((own, i) => own === x && this.z[i] === z && y >= this.y[i] && y < this.y[i] + this.lengths[i]);
  }

  // 1 inside and 0 outside, with a rim of zeros so that every contour closes; null if the plane misses it.
  cut({ normal, across, up }, mm) {
    const index = Math.round(indexOn(this.grid, normal, mm));
    const [columns, rows] = [across, up].map((axis) => {
      const [centres, step] = [this.grid.axes[axis], this.grid.spacing[axis]];
      return [centres[0] - step, ...centres, centres.at(-1) + step];
    });
    let values = null;
    const voxel = [0, 0, 0];
    for (let i = 0; i < this.x.length; i++) {
      let [first, last] = [this.y[i], this.y[i] + this.lengths[i] - 1];
      [voxel[0], voxel[2]] = [this.x[i], this.z[i]];
      if (normal === 1) [first, last] = [Math.max(first, index), Math.min(last, index)];
      else if (voxel[normal] !== index) continue;
      for (voxel[1] = first; voxel[1] <= last; voxel[1]++) {
        values ??= new Uint8Array(columns.length * rows.length);
        values[(voxel[up] + 1) * columns.length + voxel[across] + 1] = 1;
      }
    }
    return values && { values, columns, rows };
  }
}
