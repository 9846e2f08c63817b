// Shows the values at the pointer, or at the place that the arrow keys have reached. Text is only ever set as text.
/** @typedef {[place: number, label: string, rows: [kind: string, name: string, value: string][]]} Column */

/** @type {(tag: string, kind: string, text: string) => HTMLElement} */
const element = (tag, kind, text) => Object.assign(document.createElement(tag), { className: kind, textContent: text });

for (const plot of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll(".plot"))) {
  /** @type {Column[]} */
  const columns = JSON.parse(plot.dataset.hover ?? "[]");
  const [cursor, tip] = [element("div", "cursor", ""), element("div", "tip", "")];
  let shown = 0;

  /** @type {(index: number) => void} */
  const show = (index) => {
    shown = Math.max(0, Math.min(index, columns.length - 1));
    const [place, label, rows] = columns[shown];
    tip.replaceChildren(element("b", "", label), ...rows.map(([kind, name, value]) => element("div", kind, `${name}: ${value}`)));
    cursor.style.left = `${place}%`;
    [tip.style.left, tip.style.right] = place > 50 ? ["0", ""] : ["", "0"];
    plot.append(cursor, tip);
  };
  /** @type {(event: PointerEvent) => void} */
  const follow = (event) => {
    const box = plot.getBoundingClientRect();
    const distances = columns.map(([place]) => Math.abs(place - (100 * (event.clientX - box.left)) / box.width));
    show(distances.indexOf(Math.min(...distances)));
  };
  /** @type {() => void} */
  const hide = () => [cursor, tip].forEach((part) => part.remove());

  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  // A finger leaves as soon as it lifts, so its values stay until something else is touched.
  plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", ({ key }) => {
    if (key === "ArrowLeft" || key === "ArrowRight") show(shown + (key === "ArrowLeft" ? -1 : 1));
  });
}
