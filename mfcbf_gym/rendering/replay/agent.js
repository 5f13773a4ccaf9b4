// Say what one agent does in a frame, and why. Agents are numbered through all populations.

const STANDING = 0.03; // of max_speed

/** Returns the population and the row of the agent with a number, or null. */
function locate(run, number) {
  for (const crowd of number === null ? [] : run.crowds) {
    if (number < crowd.count) return { crowd, agent: number };
    number -= crowd.count;
  }
  return null;
}

/** Returns the number of the agent that is nearest to a point, other than one, and its distance. */
function nearestAgent(run, frame, point, except = null) {
  let nearest = { number: null, distance: Infinity };
  let number = 0;
  for (const crowd of run.crowds) {
    for (let agent = 0; agent < crowd.count; agent++, number++) {
      const position = crowd.positions.vector(frame, agent);
      const distance = position && number !== except ? Math.hypot(...between(run, point, position)) : Infinity;
      if (distance < nearest.distance) nearest = { number, distance, crowd };
    }
  }
  return nearest;
}

function stateOf(run, crowd, frame, agent) {
  const read = series => series?.vector(frame, agent) ?? null;
  const [position, safe, correction, way] = [crowd.positions, crowd.velocities, crowd.corrections, crowd.toBinding].map(read);
  return position && {
    position, safe, correction,
    nominal: safe && added(safe, correction, -1),
    binding: way && added(position, between(run, [0, 0], way)),
    goal: read(crowd.goals),
    reading: read(crowd.readings),
  };
}

/** Names what a binding point lies on. Robots have moved a step since it was noted. */
function nameOfLimit(run, crowd, frame, number, point) {
  const toWalls = Math.min(...point, run.size[0] - point[0], run.size[1] - point[1]);
  if (!run.periodic && toWalls < 1e-4 * Math.max(...run.size)) return "the wall";
  const other = nearestAgent(run, frame, point, number);
  return crowd.radius && other.crowd?.radius && other.distance < 1.4 * crowd.radius && !isOnHazard(run, frame, point)
    ? `agent ${other.number}`
    : "a hazard";
}

/** Draws the hazards round a point into one pixel, and reads it. */
function isOnHazard(run, frame, point) {
  const probe = new Arena(null, run, null);
  const canvas = Object.assign(document.createElement("canvas"), { width: 1, height: 1 });
  const scale = 2000 / Math.max(...run.size);
  Object.assign(probe, { frame, scale, left: 0.5 - scale * point[0], bottom: 0.5 + scale * point[1] });
  probe.context = canvas.getContext("2d", { willReadFrequently: true });
  probe.stamps = run.probeStamps ??= new Map();
  probe.shapes(run.hazards, COLOURS.hazard);
  return probe.context.getImageData(0, 0, 1, 1).data[3] > 0;
}

function reasonFor(run, crowd, frame, state, limit) {
  const { nominal, safe, correction, goal, position } = state;
  if (!safe) return "This rollout is too old to hold velocities and what limited them.";
  if (!frame && !Math.hypot(...nominal)) return "It has not begun to move.";
  const [wanted, got, changed] = [nominal, safe, correction].map(each => Math.hypot(...each) / run.maxSpeed);
  if (changed > STANDING / 3) {
    const act = got < STANDING ? "holds it" : wanted < STANDING ? "moves it aside" : "turns or slows it";
    return `The filter ${act}${limit ? `, because of ${limit}` : ""}.`;
  }
  if (goal && Math.hypot(...between(run, position, goal)) < 2 * crowd.radius) return "It is at its goal.";
  return wanted < STANDING ? "It waits because its policy says so, and not the filter." : "It moves as its policy asks.";
}

function touchesOf(run, crowd, frame, agent) {
  const kinds = [[crowd.collided, "collided"], [crowd.lost, "touched a hazard or a wall"]];
  return kinds.filter(([series]) => series?.at(frame, agent)).map(([series, what]) => {
    const first = run.times.find((_, k) => series.at(k, agent));
    return ` It ${what} at t = ${rounded(first, 4)}.`;
  }).join("");
}

/** Returns a sentence, and pairs of a name and a value. */
function describeAgent(run, frame, number) {
  const { crowd, agent } = locate(run, number) ?? {};
  const state = crowd && stateOf(run, crowd, frame, agent);
  if (!state) return { reason: number === null ? "" : `There is no agent ${number} to show here.`, facts: [] };
  const pair = (vector, scale) => `(${vector.map(each => toScale(each, scale)).join(", ")})`;
  const place = point => point && pair(added(run.corner, point), Math.max(...run.size));
  const velocity = vector => vector && pair(vector, 10 * run.maxSpeed);
  const limit = state.binding && nameOfLimit(run, crowd, frame, number, state.binding);
  const facts = [
    ["position", place(state.position)],
    ["nominal velocity", velocity(state.nominal)],
    ["safe velocity", velocity(state.safe)],
    ["correction", !state.safe && velocity(state.correction)],
    ["limited by", state.safe && (limit ? `${limit} at ${place(state.binding)}` : "nothing")],
    ["safety margin", run.margin && rounded(run.margin)],
    ["reading", place(state.reading)],
    ["goal", place(state.goal)],
  ];
  const reason = reasonFor(run, crowd, frame, state, limit) + touchesOf(run, crowd, frame, agent);
  return { reason: `Agent ${number}: ${reason}`, facts: facts.filter(([, value]) => value) };
}
