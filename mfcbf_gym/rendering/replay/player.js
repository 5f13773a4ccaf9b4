// The clock that all runs share, and the controls.

const ZOOM_STEP = 1.5;
const MOST_ZOOM = 500;
const CLICK = 5; // pixels: a shorter drag is a click
const byId = id => document.getElementById(id);

function statusOf(run, frame) {
  const parts = [
    [run.measureName, run.measure[frame]],
    ["lost", run.lost[frame]],
    ["collided", run.collided[frame]],
    ["share inside", run.lost[frame] === null ? run.inside[frame] : null],
    ["risk bound", run.riskBound[frame]],
    ["flagged steps", run.flagged[frame] || null],
  ];
  return parts.filter(([, value]) => value !== null).map(([name, value]) => `${name} ${rounded(value, 4)}`).join(" · ");
}

function thinningOf(runs) {
  const thinned = runs.filter(run => run.times.length <= run.steps);
  const notes = thinned.map(run => `“${run.title}” is thinned to ${run.times.length} of its ${run.steps + 1} frames.`);
  return notes.length ? `${notes.join(" ")} Frames with a new touch are kept, from the earliest on.` : "";
}

function element(tag, textContent, ...children) {
  const made = Object.assign(document.createElement(tag), { textContent });
  made.append(...children);
  return made;
}

function legendOf(runs) {
  const anyCrowd = key => runs.some(run => run.crowds.some(crowd => crowd[key]));
  const entries = [
    ...runs[0].crowds.map((crowd, k) => ["●", COLOURS.agents[k], crowd.label, true]),
    ["■", COLOURS.hazard, "hazard", runs.some(run => run.hazards.shapes.length)],
    ["■", COLOURS.goal, "goal or target", runs.some(run => run.target || run.goals.shapes.length)],
    ["○", COLOURS.goalEdge, "own goal", anyCrowd("goals")],
    ["○", COLOURS.reading, "reading", anyCrowd("readings")],
    ["→", COLOURS.flow, "flow", runs.some(run => run.flow)],
    ["✕", COLOURS.touched, "has touched something", anyCrowd("positions")],
    ["━", COLOURS.limit, "to what limits it", anyCrowd("toBinding")],
    ["⇢", COLOURS.ink, "nominal velocity", anyCrowd("velocities")],
    ["→", COLOURS.ink, "safe velocity", anyCrowd("velocities")],
  ];
  return entries.filter(entry => entry[3]).flatMap(([symbol, colour, name]) => {
    const key = element("b", symbol);
    key.style.color = colour;
    return [element("span", "", key, ` ${name}`), " "];
  });
}

class Player {
  constructor({ runs, speed }) {
    Object.assign(this, { runs, speed, selected: null, playing: false, view: { zoom: 1, middle: [0.5, 0.5] } });
    for (const run of runs) Object.assign(run, { touches: rises(run.lost, run.collided), flags: rises(run.flagged) });
    this.times = [...new Set(runs.flatMap(run => run.times))].sort((one, other) => one - other);
    this.time = this.times[0];
    this.agents = Math.max(...runs.map(run => run.crowds.reduce((count, crowd) => count + crowd.count, 0)));
    this.panels = runs.map(run => this.panelOf(run));
    this.timeline = new Timeline(byId("timeline"), runs, (...where) => this.jump(...where));
    byId("scrub").max = this.times.length - 1;
    byId("next-touch").disabled = !runs.some(run => run.touches.length);
    byId("next-flag").disabled = !runs.some(run => run.flags.length);
    byId("legend").append(...legendOf(runs));
    byId("thinned").textContent = thinningOf(runs);
    this.listen();
    this.draw();
  }

  panelOf(run) {
    const panel = byId("run").content.firstElementChild.cloneNode(true);
    panel.querySelector("h2").textContent = run.title;
    byId("runs").append(panel);
    const arena = new Arena(panel.querySelector("canvas"), run, this.view);
    let dragged = 0;
    arena.canvas.onpointerdown = () => { dragged = 0; };
    arena.canvas.onpointermove = event => {
      if (!event.buttons) return;
      dragged += Math.hypot(event.movementX, event.movementY);
      this.pan(-event.movementX / arena.scale / run.size[0], event.movementY / arena.scale / run.size[1]);
    };
    arena.canvas.onclick = event => {
      if (dragged > CLICK) return;
      const nearest = nearestAgent(run, arena.frame, arena.toPoint([event.offsetX, event.offsetY]));
      const isHit = nearest.crowd && nearest.distance * arena.scale < arena.radiusOf(nearest.crowd) + 12;
      this.select(isHit ? nearest.number : null);
    };
    arena.canvas.onwheel = event => {
      event.preventDefault();
      const about = arena.toPoint([event.offsetX, event.offsetY]).map((each, axis) => each / run.size[axis]);
      this.zoom(ZOOM_STEP ** (-event.deltaY / 200), about);
    };
    return { panel, arena };
  }

  listen() {
    const panBy = (x, y) => () => this.pan(0.1 * x / this.view.zoom, 0.1 * y / this.view.zoom);
    const choose = change => () => this.select(((this.selected ?? -Math.max(change, 0)) + change + this.agents) % this.agents);
    const actions = [
      ["play", [" "], () => this.play(!this.playing)],
      ["back", ["ArrowLeft"], () => this.step(-1)],
      ["forward", ["ArrowRight"], () => this.step(1)],
      ["next-touch", ["t", "T"], () => this.jumpToNext("touches")],
      ["next-flag", ["f", "F"], () => this.jumpToNext("flags")],
      ["zoom-in", ["+", "="], () => this.zoom(ZOOM_STEP)],
      ["zoom-out", ["-"], () => this.zoom(1 / ZOOM_STEP)],
      ["zoom-fit", ["0"], () => this.zoom(0)],
      [null, ["]"], choose(1)],
      [null, ["["], choose(-1)],
      [null, ["Escape"], () => this.select(null)],
      [null, ["Shift ArrowLeft"], panBy(-1, 0)],
      [null, ["Shift ArrowRight"], panBy(1, 0)],
      [null, ["Shift ArrowUp"], panBy(0, 1)],
      [null, ["Shift ArrowDown"], panBy(0, -1)],
    ];
    for (const [id, , act] of actions) if (id) byId(id).onclick = act;
    document.onkeydown = event => {
      const key = event.shiftKey && event.key.startsWith("Arrow") ? `Shift ${event.key}` : event.key;
      const isOwnKey = event.target.matches(key === " " ? "button, select, [type=checkbox]" : "[type=number], select");
      const action = actions.find(([, keys]) => keys.includes(key));
      if (!action || isOwnKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      action[2]();
    };
    byId("scrub").oninput = event => this.jump(this.times[event.target.value]);
    byId("agent").oninput = ({ target }) => this.select(/^\d+$/.test(target.value) ? Number(target.value) : null);
    byId("trails").onchange = byId("limits").onchange = window.onresize = () => this.draw();
  }

  play(playing) {
    this.playing = playing;
    byId("play").textContent = playing ? "Pause" : "Play";
    cancelAnimationFrame(this.request);
    if (!playing) return;
    if (this.time >= this.times.at(-1)) this.time = this.times[0];
    let before = performance.now();
    const advance = () => {
      const now = performance.now();
      this.time = Math.min(this.time + (now - before) / 1000 * this.speed * byId("speed").value, this.times.at(-1));
      before = now;
      this.draw();
      if (this.time < this.times.at(-1)) this.request = requestAnimationFrame(advance);
      else this.play(false);
    };
    this.request = requestAnimationFrame(advance);
  }

  step(frames) {
    const frame = frameAt(this.times, this.time) + frames;
    this.jump(this.times[Math.min(Math.max(frame, 0), this.times.length - 1)]);
  }

  /** With a run and one of its frames, it also chooses an agent that first touches something there. */
  jump(time, run, frame) {
    this.play(false);
    this.time = time;
    for (let number = 0; run && number < this.agents; number++) {
      const { crowd, agent } = locate(run, number) ?? {};
      const isNew = series => series?.at(frame, agent) && !(frame && series.at(frame - 1, agent));
      if (isNew(crowd?.lost) || isNew(crowd?.collided)) return this.select(number);
    }
    this.draw();
  }

  jumpToNext(kind) {
    const all = this.runs.flatMap(run => run[kind].map(frame => [run.times[frame], run, frame]));
    all.sort((one, other) => one[0] - other[0]);
    const next = all.find(([time]) => time > this.time) ?? all[0];
    if (next) this.jump(...next.slice(0, kind === "touches" ? 3 : 1));
  }

  select(number) {
    this.selected = Number.isInteger(number) ? number : null;
    if (document.activeElement !== byId("agent")) byId("agent").value = this.selected ?? "";
    this.draw();
  }

  /** With no point to zoom about, it closes in on any chosen agent. */
  zoom(factor, about) {
    const { view } = this;
    const { run, frame } = this.panels.at(-1).arena;
    const { crowd, agent } = locate(run, this.selected) ?? {};
    const chosen = crowd?.positions.vector(frame, agent)?.map((each, axis) => each / run.size[axis]);
    const before = view.zoom;
    view.zoom = Math.min(Math.max(view.zoom * factor, 1), MOST_ZOOM);
    if (about) view.middle = view.middle.map((each, axis) => about[axis] + (each - about[axis]) * before / view.zoom);
    else view.middle = chosen ?? view.middle;
    this.pan(0, 0);
  }

  pan(...shares) {
    const edge = 0.5 / this.view.zoom;
    this.view.middle = this.view.middle.map((each, axis) => Math.min(Math.max(each + shares[axis], edge), 1 - edge));
    this.draw();
  }

  draw() {
    const shown = frameAt(this.times, this.time);
    byId("scrub").value = shown;
    byId("time").textContent = `t = ${toScale(this.times[shown], this.timeline.span / 10)}`;
    for (const { panel, arena } of this.panels) {
      const { run } = arena;
      const frame = frameAt(run.times, this.time);
      const selected = locate(run, this.selected);
      arena.draw(frame, { selected, trails: byId("trails").checked, limits: byId("limits").checked });
      const { reason, facts } = describeAgent(run, frame, this.selected);
      const lag = run.times[frame] < this.times[shown] ? ` · shown at t = ${rounded(run.times[frame], 4)}` : "";
      panel.querySelector(".status").textContent = statusOf(run, frame) + lag;
      panel.querySelector(".reason").textContent = reason;
      const entries = facts.map(([name, value]) => element("div", "", element("dt", name), element("dd", value)));
      panel.querySelector("dl").replaceChildren(...entries);
    }
    this.timeline.draw(this.time);
  }
}

unpack(JSON.parse(byId("data").textContent)).then(data => {
  window.player = new Player(data);
});
