// The page of a study. Users' names reach it only through textContent and attributes.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const unpack = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const short = (value, digits = 4) => {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e6) ? value.toExponential(digits - 1) : `${+value.toPrecision(digits)}`;
};

function add(parent, tag, properties = {}, style = {}) {
  const element = Object.assign(parent.appendChild(document.createElement(tag)), properties);
  Object.assign(element.style, style);
  return element;
}

// As Perceptron.forward: an affine map, and a scaled correction.
function network({ layers, affine, scale }) {
  const [gate, ...hidden] = layers.map((layer) => layer.map((text) => unpack(text, Float32Array)));
  const last = hidden.pop();
  const linear = ([matrix, bias], x) => Array.from(bias, (b, row) => x.reduce((sum, v, k) => sum + v * matrix[row * x.length + k], b));
  return (inputs) => {
    const features = hidden.reduce((x, layer) => linear(layer, x).map((v) => v / (1 + Math.exp(-v))), inputs);
    const correction = linear(last, linear(gate, inputs).map((g, k) => features[k] * (1 + g)));
    return correction.map((c, j) => inputs.reduce((sum, v, k) => sum + v * affine[k + 1][j], affine[0][j] + c * scale[j]));
  };
}
const head = network(data.head), coefficients = network(data.coefficients);

const sliders = data.parameters.map(({ name, stops }) => {
  const label = add(byId("sliders"), "label"), last = stops.length - 1;
  add(label, "span", { textContent: name });
  const input = add(label, "input", { type: "range", min: 0, max: last, value: last / 2, oninput: update });
  input.setAttribute("aria-label", name);
  return { input, stops, output: add(label, "output", { ariaLive: "off" }) };
});

const widest = Math.max(...data.slices.map((slice) => slice.aspect));
const slices = data.slices.map(({ name, shape, aspect, origin, units, modes }) => {
  const height = `var(--height) / ${data.slices.length > 1 ? 2.6 : 1}`;
  const figure = add(byId("slices"), "figure", {}, { width: `min(${100 * aspect / widest}%, ${aspect} * ${height})` });
  const canvas = add(figure, "canvas", { width: shape[0], height: shape[1], role: "img", ariaLabel: `The field: ${name}` }, { aspectRatio: aspect });
  add(figure, "figcaption", { textContent: name });
  return { canvas, shape, units, origin: unpack(origin, Float64Array), modes: unpack(modes, Int16Array) };
});
const components = slices[0].origin.length / (slices[0].shape[0] * slices[0].shape[1]);
if (components > 1) {
  add(byId("component"), "option", { textContent: "magnitude", value: -1 });
  for (let c = 0; c < components; c++) add(byId("component"), "option", { textContent: `component ${c}`, value: c });
  Object.assign(byId("component"), { hidden: false, onchange: update });
}
byId("key").children[1].getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(data.colours), 256), 0, 0);

const quantities = data.rows.map((row) => {
  const line = add(byId("answers"), "p", { textContent: `${row.name} = ` }), output = add(line, "output");
  add(line, "small", { textContent: ` (${row.whole} is ${short(100 * row.error, 2)}% off on average)` });
  const card = add(byId("statistics"), "section"), half = (row.mean_interval[1] - row.mean_interval[0]) / 2;
  add(card, "h3", { textContent: row.name });
  add(card, "p", { textContent: `Mean ${short(row.mean, 6)} ± ${short(half, 2)} (95%), spread ${short(row.std)}. ` +
    `Nine in ten lie from ${short(row.quantiles[0.05])} to ${short(row.quantiles[0.95])}.` });
  const bars = add(card, "div", { className: "histogram", role: "img", ariaLabel: `A histogram of ${row.name}` });
  for (const count of row.counts) add(bars, "i", {}, { height: `${100 * count / Math.max(...row.counts)}%` });
  const ends = add(card, "p", { className: "ends" });
  for (const end of row.ends) add(ends, "small", { textContent: short(end) });
  data.parameters.forEach(({ name }, k) => {
    const index = add(card, "div", { className: "index" });
    const [first, total] = [row.firsts[k], row.totals[k]].map((v) => Math.min(1, Math.max(0, v)));
    add(index, "span", { textContent: name });
    add(add(index, "i", {}, { width: `${100 * total}%` }), "i", {}, { width: `${100 * Math.min(1, first / total)}%` });
    add(index, "span", { textContent: `${first.toFixed(2)}, ${total.toFixed(2)}` });
  });
  return { output, mark: add(bars, "b"), ends: row.ends };
});

function shown({ origin, modes, units }, weights) {
  const u = origin.slice(), nodes = u.length / components, chosen = components > 1 ? +byId("component").value : 0;
  weights.forEach((weight, row) => {
    const factor = weight * units[row], first = row * u.length;
    for (let k = 0; k < u.length; k++) u[k] += factor * modes[first + k];
  });
  if (chosen >= 0) return u.subarray(chosen * nodes, (chosen + 1) * nodes);
  return u.subarray(0, nodes).map((_, k) => Math.hypot(...Array.from({ length: components }, (_, c) => u[c * nodes + k])));
}

function draw({ canvas, shape: [width, height] }, values, low, high) {
  const image = new ImageData(width, height);
  values.forEach((value, k) => {
    if (Number.isNaN(value)) return;
    const colour = 4 * Math.round(255 * (value - low) / (high - low || 1));
    image.data.set(data.colours.slice(colour, colour + 4), 4 * ((height - 1 - k % height) * width + Math.floor(k / height)));
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function display(element, value) {
  element.textContent = short(value);
  element.dataset.value = value;
}

function update() {
  const [logs, centres, spreads] = data.scaling;
  const inputs = sliders.map(({ input, stops, output }, k) => {
    const value = stops[input.value];
    display(output, value);
    input.setAttribute("aria-valuetext", output.textContent);
    return ((logs[k] ? Math.log(value) : value) - centres[k]) / spreads[k];
  });
  head(inputs).forEach((value, k) => {
    const { output, mark, ends: [low, high] } = quantities[k];
    display(output, value);
    mark.style.left = `${100 * Math.min(0.995, Math.max(0, (value - low) / (high - low)))}%`;
  });
  const weights = coefficients(inputs), fields = slices.map((slice) => shown(slice, weights));
  let low = Infinity, high = -Infinity;
  for (const field of fields) for (const value of field) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  slices.forEach((slice, k) => draw(slice, fields[k], low, high));
  display(byId("low"), low);
  display(byId("high"), high);
}
update();
