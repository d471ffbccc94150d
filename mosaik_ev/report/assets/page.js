// Unpacks the page's data, and draws each chart as it nears the screen or goes to the printer.
"use strict";

const PAPER_WIDTH = 670; // the text of an A4 or Letter page, in CSS pixels

const charts = new Map(); // by their elements
const lookups = new Map(); // by their ids
let unfolded = null; // while printing: the tables that were opened for it

function unpacked(element) {
  const letters = atob(element.querySelector(":scope > script").textContent);
  const bytes = new Uint8Array(letters.length).map((_, at) => letters.charCodeAt(at));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function lookUp(name, id) {
  lookups.get(`lookup-${name}`)?.lookUp(id);
}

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

async function start() {
  const elements = [...document.querySelectorAll(".chart, .lookup")];
  const contents = await Promise.all(elements.map(unpacked));
  elements.forEach((element, at) => {
    if (element.matches(".lookup")) lookups.set(element.id, new Lookup(element, contents[at]));
    else charts.set(element, new Chart(element, contents[at]));
  });
  for (const { chart } of lookups.values()) if (chart) charts.set(chart.element, chart);
  fitToScreen();
  document.body.dataset.ready = "";
}

addEventListener("click", (event) => {
  const link = event.target.closest?.("a[data-row]");
  if (!link) return;
  event.preventDefault();
  lookUp(link.hash.replace("#lookup-", ""), Number(link.dataset.row));
});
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
start();
