// The curves below the runs, and the marks of touches and flagged steps.

const STRIP = 58; // pixels
const DASHES = [[], [6, 3], [2, 2], [8, 3, 2, 3]];
const RUN_COLOURS = ["#0072b2", "#d55e00", "#23232d", "#b85c93"];
const MOST_MARKS = 250; // of a kind in a run. Of those that would overlap, the first is shown

class Timeline {
  /** `jump` is called with a time, and for a touch also with its run and its frame. */
  constructor(element, runs, jump) {
    this.canvas = element.querySelector("canvas");
    this.runs = runs;
    this.start = Math.min(...runs.map(run => run.times[0]));
    this.span = Math.max(...runs.map(run => run.times.at(-1))) - this.start || 1;
    const names = { measure: runs[0].measureName, correction: "correction (RMS)", riskBound: "risk bound" };
    this.strips = Object.entries(names).filter(([key]) => runs.some(run => run[key].some(each => each !== null)));
    const scrub = event => event.buttons && jump(this.start + this.span * event.offsetX / this.canvas.clientWidth);
    this.canvas.onpointerdown = this.canvas.onpointermove = scrub;
    element.querySelector("#marks").append(...runs.map((run, k) => this.marksOf(run, k, jump)));
  }

  shareOf(time) {
    return (time - this.start) / this.span;
  }

  marksOf(run, index, jump) {
    const row = Object.assign(document.createElement("div"), { className: "marks" });
    const line = ["——", "– –", "···", "–·–"][index % DASHES.length];
    const label = Object.assign(document.createElement("span"), { textContent: `${line} ${run.title}` });
    label.style.color = RUN_COLOURS[index % RUN_COLOURS.length];
    row.append(label);
    for (const [frames, symbol, name] of [[run.flags, "▲", "Flagged step"], [run.touches, "✕", "Touch"]]) {
      let last = -Infinity;
      for (const frame of frames) {
        const time = run.times[frame];
        if (this.shareOf(time) < last + 1 / MOST_MARKS) continue;
        last = this.shareOf(time);
        const title = `${name} at t = ${rounded(time, 4)}`;
        const mark = Object.assign(document.createElement("button"), { textContent: symbol, title, tabIndex: -1 });
        mark.setAttribute("aria-label", title);
        mark.style.left = `${100 * last}%`;
        mark.onclick = () => (frames === run.touches ? jump(time, run, frame) : jump(time));
        row.append(mark);
      }
    }
    return row;
  }

  draw(time) {
    const width = this.canvas.clientWidth;
    const context = freshContext(this.canvas, STRIP * this.strips.length);
    context.font = "12px system-ui, sans-serif";
    for (const [row, [key, name]] of this.strips.entries()) {
      const values = this.runs.flatMap(run => run[key]).filter(each => each !== null);
      const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
      const heightOf = value => STRIP * (row + 1) - 4 - (STRIP - 22) * (value - low) / (high - low || 1);
      Object.assign(context, { fillStyle: "#f3f3f7", lineWidth: 1.5 });
      context.fillRect(0, STRIP * row + 16, width, STRIP - 18);
      context.fillStyle = COLOURS.ink;
      context.fillText(`${name}: ${rounded(low)} to ${rounded(high)}`, 2, STRIP * row + 12);
      for (const [index, run] of this.runs.entries()) {
        context.strokeStyle = RUN_COLOURS[index % RUN_COLOURS.length];
        context.setLineDash(DASHES[index % DASHES.length]);
        context.beginPath();
        run[key].forEach((value, frame) => {
          if (value !== null) context.lineTo(width * this.shareOf(run.times[frame]), heightOf(value));
        });
        context.stroke();
      }
    }
    context.fillRect(Math.min(width * this.shareOf(time), width - 1.5), 0, 1.5, STRIP * this.strips.length);
  }
}
