// A table to search and sort, and the curves and details of its chosen row. See packing.py.
"use strict";

const PAGE_ROWS = 8;
const LONG_CELL = 24;
const ALPHABET = new Intl.Collator("en", { numeric: true });

const textAt = (column, row) => column.texts[column.codes[row]] ?? "–";

// Rows are numbered as they were sent, and `table.rows` holds the ids by which links name them.
class Lookup {
  constructor(element, data) {
    this.element = element;
    this.data = data;
    this.find = (selector) => element.querySelector(selector);
    this.template = data.figure?.data;
    this.chart = data.figure && new Chart(this.find("figure"), data.figure);
    this.heads = [...element.querySelectorAll(".rows th")];
    this.sorted = this.found = [...data.table.rows.keys()];
    this.page = 0;
    this.canChoose = !this.find(".chosen").hidden;
    this.connect();
    this.showRows();
    if (this.canChoose) this.choose(0);
  }

  connect() {
    const input = this.find("input");
    input.addEventListener("input", () => this.search());
    input.addEventListener("keydown", ({ key }) => {
      if (key === "Enter" && this.found.length) this.reveal(this.found[0]);
    });
    for (const button of this.element.querySelectorAll("[data-pages]")) {
      button.addEventListener("click", () => {
        this.page += Number(button.dataset.pages);
        this.showRows();
      });
    }
    this.heads.forEach((head, column) => head.addEventListener("click", () => this.sortBy(column)));
    this.find(".rows tbody").addEventListener("click", ({ target }) => {
      const line = target.closest("tr");
      if (line) this.reveal(Number(line.dataset.row));
    });
  }

  // A whole name comes before the names that only contain it: "ev1" before "ev10".
  search() {
    const wanted = this.find("input").value.trim().toLowerCase();
    const columns = this.data.table.columns.filter((column) => column.is_text);
    const hits = columns.map(({ texts }) => texts.map((text) => text.toLowerCase().includes(wanted)));
    const isNamed = (row) => {
      const name = textAt(columns[0], row).toLowerCase();
      return name === wanted || name.startsWith(`${wanted} (`) || name.endsWith(`(${wanted})`);
    };
    const found = this.sorted.filter((row) => columns.some(({ codes }, at) => hits[at][codes[row]]));
    this.found = [...found.filter(isNamed), ...found.filter((row) => !isNamed(row))];
    this.page = 0;
    this.showRows();
  }

  // Numbers begin with the largest, and text with A. Empty cells are always last.
  sortBy(number) {
    const { codes, texts, is_text } = this.data.table.columns[number];
    const head = this.heads[number];
    const before = head.getAttribute("aria-sort");
    const ascending = before ? before === "descending" : is_text;
    const compare = is_text ? (a, b) => ALPHABET.compare(texts[a], texts[b]) : (a, b) => a - b;
    this.sorted = [...codes.keys()].sort(
      (a, b) => (codes[a] < 0) - (codes[b] < 0) || (ascending ? 1 : -1) * compare(codes[a], codes[b]),
    );
    for (const other of this.heads) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    this.search();
  }

  showRows() {
    const [first, count] = [this.page * PAGE_ROWS, this.found.length];
    const rows = this.found.slice(first, first + PAGE_ROWS);
    const lines = fill(this.find(".rows table"), this.data.table, rows);
    for (const line of this.canChoose ? lines : []) {
      const button = Object.assign(document.createElement("button"), { type: "button" });
      button.append(...line.firstChild.childNodes);
      line.firstChild.append(button);
    }
    this.markChosen();
    const [from, to, all] = [first + 1, first + rows.length, count].map((n) => n.toLocaleString("en"));
    this.find("output").textContent = count ? `${from}–${to} of ${all}` : "None found";
    this.find('[data-pages="-1"]').disabled = first === 0;
    this.find('[data-pages="1"]').disabled = first + PAGE_ROWS >= count;
  }

  markChosen() {
    for (const line of this.find(".rows tbody").rows) {
      if (Number(line.dataset.row) === this.chosen) line.setAttribute("aria-current", "true");
      else line.removeAttribute("aria-current");
    }
  }

  // For a link from elsewhere in the page: the table turns to the row's page.
  lookUp(id) {
    const row = this.data.table.rows.indexOf(id);
    if (row < 0) return; // such as a switch, whose loading is not measured
    this.find("input").value = "";
    this.found = this.sorted;
    this.page = Math.floor(this.found.indexOf(row) / PAGE_ROWS);
    this.showRows();
    this.reveal(row);
  }

  reveal(row) {
    if (!this.canChoose) return;
    this.choose(row);
    this.chart?.draw();
    this.find(".chosen").scrollIntoView({ block: "nearest" });
  }

  choose(row) {
    const { table, details, rows_with_curves } = this.data;
    const hasCurves = row < rows_with_curves;
    this.chosen = row;
    this.markChosen();
    this.find(".chosen h3").textContent = textAt(table.columns[0], row);
    if (this.chart) {
      this.find(".left-out").hidden = hasCurves;
      this.find("figure").hidden = !hasCurves;
    }
    if (hasCurves) this.chart.show(this.traces(row));
    if (details) {
      const own = [...details.rows.keys()].filter((at) => details.rows[at] === table.rows[row]);
      fill(this.find(".details table"), details, own);
      this.find(".details").hidden = !own.length;
    }
  }

  // A line has a point at both ends of each interval. The traces after the lines hold the hovers.
  traces(row) {
    const curves = this.data.curves.map((curve) => ({ ...curve, codes: curve.codes[row].split(",") }));
    const code = ({ codes }, interval) => codes[interval] ?? codes[0];
    const lines = (at) => curves.map((curve) => `<br>${curve.label}${curve.texts[code(curve, at)] ?? curve.missing[at]}`);
    return this.template.map((trace, number) => {
      const curve = curves[number];
      if (curve) return { ...trace, y: trace.x.map((_, at) => curve.values[code(curve, at >> 1)] ?? null) };
      return { ...trace, text: [trace.text[0].map((head, at) => head + lines(at).join(""))] };
    });
  }
}

function fill(element, table, rows) {
  const heads = element.tHead.rows[0].cells;
  const lines = rows.map((row) => {
    const line = document.createElement("tr");
    line.dataset.row = row;
    table.columns.forEach((column, at) => {
      const cell = line.insertCell();
      cell.textContent = textAt(column, row);
      cell.className = heads[at].className || (cell.textContent.length > LONG_CELL ? "long" : "short");
      Object.assign(cell.dataset, heads[at].dataset);
    });
    return line;
  });
  element.tBodies[0].replaceChildren(...lines);
  return lines;
}
