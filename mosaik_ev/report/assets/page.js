// Draws each chart as it nears the screen, and fits it to the screen or the paper.
"use strict";

const PAPER_WIDTH = 670; // the text of an A4 or Letter page, in CSS pixels
const TICK_WIDTH = 80;
const CONFIG = { displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };

class Chart {
  constructor(element) {
    this.element = element;
    this.plot = element.querySelector(".plot");
  }

  // Synchronous, because a browser does not wait for promises before it prints.
  draw(width = this.element.clientWidth) {
    if (!width || width === this.width) return;
    this.width = width;
    if (this.figure) Plotly.relayout(this.plot, { width });
    else this.create(width);
    this.makeRoomForLegend();
    this.chooseTicks();
    this.element.dataset.drawn = "";
  }

  create(width) {
    this.figure = JSON.parse(this.element.querySelector("script").textContent);
    const { sliders, ...layout } = this.figure.layout;
    // On a touch screen, dragging must scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    Plotly.newPlot(this.plot, this.figure.data, { ...layout, width }, CONFIG);
    this.plot.on("plotly_relayout", () => this.chooseTicks());
    if (sliders) this.connectSlider(sliders[0].active);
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

  connectSlider(start) {
    const input = this.element.querySelector("input");
    const show = () => {
      const frame = this.figure.frames[input.valueAsNumber];
      const data = this.plot.data.map((trace, index) => {
        const change = frame.data[index] ?? {};
        return { ...trace, ...change, marker: { ...trace.marker, ...change.marker } };
      });
      Plotly.react(this.plot, data, this.plot.layout, CONFIG);
      this.element.querySelector("output").textContent = frame.name;
      input.setAttribute("aria-valuetext", frame.name);
    };
    input.value = start;
    input.addEventListener("input", show);
    show();
  }
}

const charts = new Map([...document.querySelectorAll("figure")].map((at) => [at, new Chart(at)]));
let unfolded = null; // while printing: the tables that were opened for it

const nearing = new IntersectionObserver(
  (entries) => {
    for (const entry of entries) {
      if (entry.isIntersecting) setTimeout(() => unfolded || charts.get(entry.target).draw());
    }
  },
  { rootMargin: "600px" },
);

// Observing a chart anew reports it again, so those near the screen are fitted first.
function fitToScreen() {
  nearing.disconnect();
  for (const element of charts.keys()) nearing.observe(element);
}

addEventListener("resize", fitToScreen);
addEventListener("beforeprint", () => {
  unfolded = [...document.querySelectorAll("details:not([open])")];
  for (const table of unfolded) table.open = true;
  for (const chart of charts.values()) chart.draw(PAPER_WIDTH);
});
addEventListener("afterprint", () => {
  for (const table of unfolded ?? []) table.open = false;
  unfolded = null;
  fitToScreen();
});
fitToScreen();
