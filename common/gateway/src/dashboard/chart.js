// A line chart of the last minute.

const POINTS = 60;
const [WIDTH, TOP, BOTTOM] = [300, 14, 90];

/** @type {(name: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [attribute, value] of Object.entries(attributes)) element.setAttribute(attribute, String(value));
  element.textContent = text;
  return element;
}

/** @type {(most: number) => number} The next of 1, 2, 5, 10, 20 and so on. */
function roundUp(most) {
  const unit = 10 ** Math.floor(Math.log10(most));
  return unit * ([1, 2, 5].find((step) => most <= step * unit) ?? 10);
}

export class Chart {
  /** @type {(number | null)[][]} A value for each line, for each second. */
  #points = [];

  /**
   * @param {HTMLElement} figure
   * @param {(value: number) => string} show
   * @param {number} leastTop
   */
  constructor(figure, show, leastTop) {
    this.figure = figure;
    this.show = show;
    this.leastTop = leastTop;
    this.svg = figure.appendChild(shape("svg", { viewBox: `0 0 ${WIDTH} 104`, "aria-hidden": "true" }));
  }

  /** @param {(number | null)[]} values `null` leaves a gap. */
  add(...values) {
    const points = (this.#points = [...this.#points, values].slice(-POINTS));
    const top = roundUp(Math.max(this.leastTop, ...points.flat().map((value) => value ?? 0)));
    const lines = values.map((_, line) => {
      const moves = points.map((point, place) => {
        const value = point[line];
        if (value === null) return "";
        const x = (WIDTH * (POINTS - points.length + place)) / (POINTS - 1);
        const at = `${x.toFixed(1)} ${(BOTTOM - ((BOTTOM - TOP) * value) / top).toFixed(1)}`;
        return (points[place - 1]?.[line] ?? null) === null ? `M${at}h0` : `L${at}`;
      });
      return shape("path", { class: "series", d: moves.join("") });
    });
    this.svg.replaceChildren(
      shape("path", { class: "grid", d: `M0 ${TOP}H${WIDTH}M0 ${BOTTOM}H${WIDTH}` }),
      shape("text", { y: TOP - 4 }, this.show(top)),
      shape("text", { y: BOTTOM + 12 }, "a minute ago"),
      shape("text", { x: WIDTH, y: BOTTOM + 12, "text-anchor": "end" }, "now"),
      ...lines,
    );
    const shown = values.map((value) => (value === null ? "–" : this.show(value)));
    this.figure.querySelector("output")?.replaceChildren(shown.join(" / "));
  }
}
