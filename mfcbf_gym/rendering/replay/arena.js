// Draw one run's frame. The colours are Okabe and Ito's, and nothing is told by red against green.

const COLOURS = {
  ink: "#23232d", hazard: "#77777f", goal: "#bfe8d9", goalEdge: "#009e73", flow: "#8fc6e8",
  agents: ["#0072b2", "#b85c93"], limit: "#e69f00", touched: "#000", trail: "#a9b4c6", reading: "#555",
};
const TRAIL = 0.12; // of the episode
const LEAST_RADIUS = 2.2; // pixels

/** Sizes a canvas for the screen's pixels, and returns its cleared context, in the page's pixels. */
function freshContext(canvas, height) {
  const [width, ratio] = [canvas.clientWidth, window.devicePixelRatio];
  canvas.style.height = `${height}px`;
  if (canvas.width !== Math.round(width * ratio) || canvas.height !== Math.round(height * ratio)) {
    canvas.width = Math.round(width * ratio);
    canvas.height = Math.round(height * ratio);
  }
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

/** Returns a canvas in one colour, whose opacity `paint` gives it. */
function tinted(width, height, colour, paint) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = canvas.getContext("2d");
  paint(context);
  Object.assign(context, { globalCompositeOperation: "source-in", fillStyle: colour });
  context.fillRect(0, 0, width, height);
  return canvas;
}

class Arena {
  /** `view` is shared by all runs: a zoom, and the middle as shares of the domain. */
  constructor(canvas, run, view) {
    Object.assign(this, { canvas, run, view, stamps: new Map() });
  }

  toPixels([x, y]) {
    return [this.left + this.scale * x, this.bottom - this.scale * y];
  }

  toPoint([x, y]) {
    return [(x - this.left) / this.scale, (this.bottom - y) / this.scale];
  }

  radiusOf(crowd) {
    return Math.max(crowd.radius * this.scale, LEAST_RADIUS);
  }

  draw(frame, { selected, trails, limits }) {
    const { run, view } = this;
    const width = this.canvas.clientWidth;
    const height = Math.round(Math.min(width * run.size[1] / run.size[0], Math.max(0.55 * innerHeight, 260)));
    this.scale = view.zoom * Math.min((width - 4) / run.size[0], (height - 4) / run.size[1]);
    this.left = width / 2 - this.scale * view.middle[0] * run.size[0];
    this.bottom = height / 2 + this.scale * view.middle[1] * run.size[1];
    this.frame = frame;
    const context = this.context = freshContext(this.canvas, height);
    const box = [...this.toPixels([0, run.size[1]]), this.scale * run.size[0], this.scale * run.size[1]];
    context.save();
    context.beginPath();
    context.rect(...box);
    context.clip();
    if (run.target) this.grid(run.target.values, run.target.moves ? frame : 0, run.target.shape, COLOURS.goal, box);
    this.shapes(run.goals, COLOURS.goal);
    if (run.flow) this.flow();
    this.shapes(run.hazards, COLOURS.hazard);
    this.rings(run.points, 5, COLOURS.goalEdge);
    for (const [k, crowd] of [...run.crowds.entries()].reverse()) {
      if (crowd.heat) this.grid(crowd.heat, frame, crowd.heatShape, COLOURS.agents[k], box);
      else this.crowd(crowd, COLOURS.agents[k], trails, limits);
    }
    if (selected) this.selection(selected.crowd, selected.agent);
    context.restore();
    this.stroke(COLOURS.ink, run.periodic ? 0.5 : 2, () => context.rect(...box));
  }

  stroke(colour, lineWidth, trace, dashes = []) {
    Object.assign(this.context, { strokeStyle: colour, lineWidth });
    this.context.setLineDash(dashes);
    this.context.beginPath();
    trace();
    this.context.stroke();
  }

  line(from, to) {
    this.context.moveTo(...this.toPixels(from));
    this.context.lineTo(...this.toPixels(to));
  }

  circle(point, radius) {
    const [x, y] = this.toPixels(point);
    this.context.moveTo(x + radius, y);
    this.context.arc(x, y, radius, 0, 2 * Math.PI);
  }

  arrow(from, way) {
    const tip = added(from, way);
    this.line(from, tip);
    for (const side of [-0.15, 0.15]) this.line(tip, added(added(tip, way, -0.25), [-way[1], way[0]], side));
  }

  /** Calls a function with each vector that a series has in this frame, and its index. */
  each(series, use) {
    for (let k = 0; series && k < series.width / 2; k++) {
      const vector = series.vector(this.frame, k);
      if (vector) use(vector, k);
    }
  }

  /** Many small paths are drawn faster than one that spans the canvas. */
  strokeEach(series, colour, lineWidth, trace) {
    Object.assign(this.context, { strokeStyle: colour, lineWidth });
    this.context.setLineDash([]);
    this.each(series, (vector, k) => {
      this.context.beginPath();
      trace(vector, k);
      this.context.stroke();
    });
  }

  rings(series, radius, colour) {
    this.strokeEach(series, colour, 1, point => this.circle(point, radius));
  }

  grid(series, frame, [columns, rows], colour, box) {
    const image = new ImageData(columns, rows);
    for (let x = 0; x < columns; x++) {
      for (let y = 0; y < rows; y++) {
        image.data[4 * ((rows - 1 - y) * columns + x) + 3] = 255 * series.at(frame, x * rows + y);
      }
    }
    this.context.imageSmoothingEnabled = true;
    this.context.drawImage(tinted(columns, rows, colour, context => context.putImageData(image, 0, 0)), ...box);
  }

  shapes({ shapes, from, centers }, colour) {
    const shown = from.findLast(([frame]) => frame <= this.frame)[1];
    const tiles = this.run.periodic ? [-1, 0, 1] : [0];
    this.context.fillStyle = colour;
    this.each(centers, ([x, y], k) => {
      for (const across of tiles) {
        for (const up of tiles) {
          this.shape(shapes[shown[k]], [x + across * this.run.size[0], y + up * this.run.size[1]], colour);
        }
      }
    });
  }

  shape(shape, center, colour) {
    const { context } = this;
    if (shape.picture) {
      const { width, height } = shape.picture;
      if (!this.stamps.has(shape)) {
        this.stamps.set(shape, tinted(width, height, colour, stamp => stamp.drawImage(shape.picture, 0, 0)));
      }
      const corner = this.toPixels(added(center, [-shape.size[0], shape.size[1]], 0.5));
      context.imageSmoothingEnabled = this.scale * shape.size[0] < width; // so that thin walls still show
      context.drawImage(this.stamps.get(shape), ...corner, this.scale * shape.size[0], this.scale * shape.size[1]);
      return;
    }
    this.stroke(colour, 1, () => {
      if (shape.radius) this.circle(center, this.scale * shape.radius);
      for (const vertex of shape.vertices ?? []) context.lineTo(...this.toPixels(added(center, vertex)));
      context.closePath();
    });
    context.fill("evenodd");
  }

  flow() {
    const { shape: [columns, rows], values } = this.run.flow;
    const [across, up] = [this.run.size[0] / columns, this.run.size[1] / rows];
    this.strokeEach(values, COLOURS.flow, 1, (velocity, k) => {
      const middle = [(Math.floor(k / rows) + 0.5) * across, (k % rows + 0.5) * up];
      const way = added([0, 0], velocity, 0.9 * Math.max(across, up));
      this.arrow(added(middle, way, -0.5), way);
    });
  }

  trail(crowd, agent, stride) {
    const { times } = this.run;
    const first = frameAt(times, times[this.frame] - TRAIL * (times.at(-1) - times[0]));
    let later = crowd.positions.vector(this.frame, agent);
    for (let frame = this.frame - stride; frame > first - stride && later; frame -= stride) {
      const earlier = crowd.positions.vector(Math.max(frame, first), agent);
      if (earlier) this.line(later, added(later, between(this.run, later, earlier)));
      later = earlier;
    }
  }

  crowd(crowd, colour, trails, limits) {
    const { context, frame, run } = this;
    const { positions } = crowd;
    const radius = this.radiusOf(crowd);
    const stride = Math.ceil(TRAIL * run.times.length * crowd.count / 8000);
    if (trails) this.strokeEach(positions, COLOURS.trail, 1, (_, k) => this.trail(crowd, k, stride));
    this.rings(crowd.goals, 1.3 * radius, COLOURS.goalEdge);
    this.rings(crowd.readings, radius, COLOURS.reading);
    context.fillStyle = colour;
    this.each(positions, point => {
      context.beginPath();
      this.circle(point, radius);
      context.fill();
    });
    if (radius > 4) {
      this.strokeEach(crowd.headings, "#fff", radius / 4, (heading, k) => {
        const point = positions.vector(frame, k);
        this.line(point, added(point, heading, radius / this.scale));
      });
    }
    if (limits) {
      this.strokeEach(crowd.toBinding, COLOURS.limit, 2, (way, k) => {
        const point = positions.vector(frame, k);
        if (Math.hypot(...crowd.corrections.vector(frame, k)) < 0.02 * run.maxSpeed) return;
        this.line(point, added(point, between(run, [0, 0], way)));
      });
    }
    this.strokeEach(positions, COLOURS.touched, 1.5, (point, k) => {
      if (!(crowd.lost?.at(frame, k) || crowd.collided?.at(frame, k))) return;
      const arm = (0.7 * radius + 1.5) / this.scale;
      for (const diagonal of [[1, 1], [1, -1]]) this.line(added(point, diagonal, -arm), added(point, diagonal, arm));
    });
  }

  selection(crowd, agent) {
    const { run } = this;
    const state = stateOf(run, crowd, this.frame, agent);
    if (!state) return;
    const { position, nominal, safe, binding, goal, reading } = state;
    const radius = this.radiusOf(crowd);
    const length = Math.max(3 * radius, 45) / this.scale / run.maxSpeed;
    this.stroke(COLOURS.ink, 1.5, () => this.trail(crowd, agent, 1));
    if (goal) {
      this.stroke(COLOURS.goalEdge, 2, () => {
        this.line(position, added(position, between(run, position, goal)));
        this.circle(goal, 1.3 * radius + 2);
      }, [2, 3]);
    }
    if (run.margin) {
      this.stroke(COLOURS.limit, 1, () => this.circle(position, this.scale * (crowd.radius + run.margin)));
    }
    if (reading) this.stroke(COLOURS.reading, 2, () => this.circle(reading, radius));
    this.stroke(COLOURS.ink, 2.5, () => this.circle(position, radius + 4));
    if (nominal) {
      this.stroke(COLOURS.ink, 2, () => this.arrow(position, added([0, 0], nominal, length)), [4, 3]);
      this.stroke(COLOURS.ink, 2.5, () => this.arrow(position, added([0, 0], safe, length)));
    }
    if (binding) {
      this.stroke(COLOURS.limit, 3, () => {
        this.line(position, binding);
        this.circle(binding, 4);
      });
    }
  }
}
