// A plotly figure that fits the screen or the paper.
"use strict";

const TICK_WIDTH = 80;
const CONFIG = { displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };

class Chart {
  constructor(element, figure) {
    this.element = element;
    this.plot = element.querySelector(".plot");
    this.figure = figure;
  }

  // Synchronous, because a browser does not wait for promises before it prints.
  draw(width = this.element.clientWidth) {
    if (!width || width === this.width) return;
    const isDrawn = Boolean(this.width);
    this.width = width;
    if (isDrawn) Plotly.relayout(this.plot, { width });
    else this.create(width);
    this.makeRoomForLegend();
    this.chooseTicks();
    this.hideCrowdedLabels();
    this.element.dataset.drawn = "";
  }

  create(width) {
    const { sliders, ...layout } = this.figure.layout;
    // On a touch screen, dragging must scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    Plotly.newPlot(this.plot, this.figure.data, { ...layout, width }, CONFIG);
    this.plot.on("plotly_relayout", () => this.chooseTicks());
    this.plot.on("plotly_afterplot", () => this.hideCrowdedLabels());
    this.plot.on("plotly_click", ({ points }) => this.follow(points[0]));
    this.plot.addEventListener("pointerdown", ({ pointerType }) => (this.isTouched = pointerType === "touch"));
    if (sliders) this.connectSlider(sliders[0].active);
  }

  // A first tap shows a point's hover, and a second one leads to its row, as a click does.
  follow({ data, curveNumber, pointNumber }) {
    if (this.isTouched) {
      // The browser would repeat the tap as a click, perhaps on what scrolls under the finger.
      addEventListener("touchend", (event) => event.preventDefault(), { once: true });
      const before = this.tapped;
      this.tapped = `${curveNumber} ${pointNumber}`;
      if (this.tapped !== before) return;
    }
    // A heat map's point is its row and its column.
    if (data.meta) lookUp(data.meta.lookup, data.meta.rows[[pointNumber].flat()[0]]);
  }

  show(data) {
    this.figure.data = data;
    if (this.width) Plotly.react(this.plot, data, this.plot.layout, CONFIG);
  }

  makeRoomForLegend() {
    const legend = this.plot.querySelector(".legend .scrollbox");
    const height = this.figure.layout.height + Math.round(Math.max((legend?.getBBox().height ?? 0) - 30, 0));
    if (height !== this.plot.layout.height) Plotly.relayout(this.plot, { height });
  }

  // Where the clocks change, plotly's own ticks would be an hour off.
  chooseTicks() {
    const levels = this.figure.tick_levels;
    if (!levels) return;
    const [from, to] = this.plot.layout.xaxis.range;
    const fits = (level) =>
      level.tickvals.filter((at) => at >= from && at <= to).length * TICK_WIDTH <= this.width - 60;
    const level = levels.find(fits) ?? levels.at(-1);
    if (level === this.level) return;
    this.level = level;
    Plotly.relayout(this.plot, { "xaxis.tickvals": level.tickvals, "xaxis.ticktext": level.ticktext });
  }

  // A label is shown only if no other point is nearer to it than its own, and it covers no other.
  hideCrowdedLabels() {
    for (const trace of this.plot.querySelectorAll(".scatterlayer .trace:has(.textpoint)")) {
      const points = [...trace.querySelectorAll(".point")].map(centre);
      const shown = [];
      for (const label of trace.querySelectorAll(".textpoint text")) {
        const { width, height } = label.getBBox(); // unlike the client rectangle, without its halo
        const [box, own] = [{ ...centre(label), width, height }, label.parentNode.__data__.i];
        const away = points.map((point) => Math.hypot(point.x - box.x, point.y - box.y));
        const isClear = Math.min(...away) > away[own] - 0.5 && !shown.some((other) => overlap(box, other));
        label.style.visibility = isClear ? "" : "hidden";
        if (isClear) shown.push(box);
      }
    }
  }

  connectSlider(start) {
    const input = this.element.querySelector("input");
    const showFrame = () => {
      const frame = this.figure.frames[input.valueAsNumber];
      this.show(
        this.plot.data.map((trace, index) => {
          const change = frame.data[index] ?? {};
          return { ...trace, ...change, marker: { ...trace.marker, ...change.marker } };
        }),
      );
      // A frame's name is plotly's markup, in which users' names are escaped by numbered entities.
      const caption = frame.name.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));
      this.element.querySelector("output").textContent = caption;
      input.setAttribute("aria-valuetext", caption);
    };
    input.value = start;
    input.addEventListener("input", showFrame);
    showFrame();
  }
}

function centre(element) {
  const box = element.getBoundingClientRect();
  return { x: box.x + box.width / 2, y: box.y + box.height / 2 };
}

function overlap(one, other) {
  const gap = 2;
  return (
    Math.abs(one.x - other.x) < (one.width + other.width) / 2 + gap &&
    Math.abs(one.y - other.y) < (one.height + other.height) / 2
  );
}
