// The linked views of a report. gmp_cli/report_voxels.py packs what they show.
// Axes are numbered as a volume's are: slice, row, column. A smaller grid gets leading axes of one voxel.

const byId = id => document.getElementById(id);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

const layout = JSON.parse(byId("layout").textContent);
const ndim = layout.axes.length;
const axes = [...Array(3 - ndim).fill({ ...layout.axes[0], size: 1, start: 0, step: 1, count: 1 }), ...layout.axes];
const strides = [axes[1].count * axes[2].count, axes[2].count, 1];
const lengths = axes.map(axis => axis.spacing * axis.step);
const controls = byId("controls").elements;
const AXIS_COLOURS = ["#4da3ff", "#3ddc84", "#ffb020"], DOUBT_COLOUR = [255, 40, 40], LABEL_OPACITY = 0.45;
// The fewest voxels across a view, at the closest zoom.
const CLOSEST = 8;

// Both count the voxels that are shown. `centre` is what the middle of each view looks at.
let chosen, centre;

async function unpack(name) {
  const packed = await fetch(`data:application/octet-stream;base64,${byId(`channel-${name}`).textContent}`);
  const bytes = new Uint8Array(await new Response(packed.body.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
  const count = axes[0].count * strides[0], isWide = bytes.length > count;
  const values = isWide ? new Int16Array(count) : bytes;
  for (let at = 0, total = 0; at < count; at++) {
    total = (total + bytes[at] + (isWide ? bytes[count + at] << 8 : 0)) & 0xffff;
    values[at] = total;
  }
  return [name, values];
}

let voxels;
const meanAt = at => layout.least + layout.step * voxels.mean[at];
const intervalAt = at => [meanAt(at) - layout.step * voxels.below[at], meanAt(at) + layout.step * voxels.above[at]];
const gridIndex = axis => axes[axis].start + axes[axis].step * chosen[axis];

// Numbers

const power = value => Math.floor(Math.log10(Math.abs(value)));

function written(value, place, way = Math.round) {
  const count = way(Number((value / 10 ** place).toFixed(6)));
  if (count === 0) return "0";
  const digits = clamp(power(count) + 1, 1, 15), rounded = count * 10 ** place;
  const notation = power(rounded) < -6 || power(rounded) > 11 ? "scientific" : "standard";
  return rounded.toLocaleString("en", { notation, minimumSignificantDigits: digits, maximumSignificantDigits: digits });
}

// As `with_interval` in inference/results/rounding.py, and no finer than the values are stored.
function withInterval(value, [lower, upper]) {
  const place = Math.max(power((upper - lower) / 6), Math.round(Math.log10(layout.step)));
  const ends = ` (${written(lower, place, Math.floor)} to ${written(upper, place, Math.ceil)})`;
  return written(value, place) + (lower < upper ? ends : "");
}

// Window and level. The sliders count in the range of the image, and that of the window is logarithmic.

const showsStd = () => controls.image.value === "std";
const imageRange = () => (showsStd() ? [0, layout.widestStd] : [layout.least, layout.most - layout.least || layout.step]);

function windowEnds() {
  const [least, span] = imageRange(), half = 10 ** controls.window.valueAsNumber / 2;
  return [-half, half].map(side => least + span * (controls.level.valueAsNumber + side));
}

function resetWindow() {
  const [least, span] = imageRange(), [low, high] = showsStd() ? [0, span] : layout.window;
  controls.level.value = ((low + high) / 2 - least) / span;
  controls.window.value = Math.log10((high - low) / span * (ndim === 1 ? 1.5 : 1));
}

const GREYS = Array.from({ length: 256 }, (_, grey) => [grey, grey, grey]);
const palette = () => (showsStd() ? layout.stdColours : GREYS);

// A function that writes a voxel's colour, under the present controls.
function painter() {
  const [low, high] = windowEnds(), colours = palette();
  const [values, first, step] = showsStd() ? [voxels.std, 0, layout.widestStd / 255] : [voxels.mean, layout.least, layout.step];
  const labelWeight = controls.labels.checked * LABEL_OPACITY, perCent = controls.doubt.checked / 50;
  return (at, pixels, to) => {
    const base = colours[clamp(Math.round(255 * (first + step * values[at] - low) / (high - low)), 0, 255)];
    const label = layout.classColours[voxels.labels[at]], doubt = Math.min(perCent * voxels.doubt[at], 1);
    for (let part = 0; part < 3; part++) {
      const labelled = base[part] + labelWeight * (label[part] - base[part]);
      pixels[to + part] = labelled + doubt * (DOUBT_COLOUR[part] - labelled);
    }
    pixels[to + 3] = 255;
  };
}

// Views

const zoom = () => 2 ** controls.zoom.valueAsNumber;

class View {
  constructor(figure, across) {
    this.across = across;
    [this.right, this.down] = [[2, 1], [2, 0], [1, 0]][across];
    // Slices are stacked upwards.
    this.sign = across === 0 ? 1 : -1;
    [this.canvas, this.slider, this.output] = ["canvas", "input", "output"].map(tag => figure.querySelector(tag));
    this.slider.max = axes[across].count - 1;
    this.slider.style.accentColor = AXIS_COLOURS[across];
    this.plane = document.createElement("canvas");
    this.listen();
  }

  // Pixels a voxel, rightwards and downwards. All views share one scale.
  get scales() {
    const { clientWidth, clientHeight } = this.canvas;
    const longest = some => Math.max(...some.map(axis => axes[axis].count * lengths[axis]));
    const [wide, tall] = ndim === 3 ? [longest([1, 2]), longest([0, 1])] : [longest([2]), longest([1])];
    const perLength = zoom() * Math.min(clientWidth / wide, clientHeight / tall);
    return [perLength * lengths[this.right], this.sign * perLength * lengths[this.down]];
  }

  toPixels(place) {
    const [right, down] = this.scales;
    return [
      this.canvas.clientWidth / 2 + right * (place[this.right] - centre[this.right]),
      this.canvas.clientHeight / 2 + down * (place[this.down] - centre[this.down]),
    ];
  }

  toPlace(x, y) {
    const [right, down] = this.scales, place = [...chosen];
    place[this.right] = centre[this.right] + (x - this.canvas.clientWidth / 2) / right;
    place[this.down] = centre[this.down] + (y - this.canvas.clientHeight / 2) / down;
    return place;
  }

  listen() {
    const on = (name, act) => this.canvas.addEventListener(name, event => { act(event); redraw(); }, { passive: false });
    const drag = event => {
      if (event.buttons === 2) {
        controls.level.valueAsNumber += 10 ** controls.window.valueAsNumber * event.movementY / 300;
        controls.window.valueAsNumber += event.movementX / 300;
      } else if (event.shiftKey || event.buttons === 4) {
        centre[this.right] -= event.movementX / this.scales[0];
        centre[this.down] -= event.movementY / this.scales[1];
      } else {
        choose(this.toPlace(event.offsetX, event.offsetY), this);
      }
    };
    on("pointerdown", event => { this.canvas.setPointerCapture(event.pointerId); drag(event); });
    this.canvas.addEventListener("pointermove", event => { if (event.buttons) { drag(event); redraw(); } });
    on("contextmenu", event => event.preventDefault());
    on("wheel", event => {
      // With nothing left to zoom out of, the wheel scrolls the page, which the views may fill.
      if (event.deltaY > 0 && zoom() === 1) return;
      event.preventDefault();
      const before = this.toPlace(event.offsetX, event.offsetY);
      controls.zoom.valueAsNumber -= clamp(event.deltaY * (event.deltaMode ? 30 : 1), -100, 100) / 300;
      const after = this.toPlace(event.offsetX, event.offsetY);
      for (const axis of [this.right, this.down]) centre[axis] += before[axis] - after[axis];
      centre[this.across] = chosen[this.across];
    });
    on("keydown", event => {
      const moves = {
        ArrowLeft: [this.right, -1], ArrowRight: [this.right, 1], ArrowUp: [this.down, -this.sign],
        ArrowDown: [this.down, this.sign], PageDown: [this.across, -1], PageUp: [this.across, 1],
      };
      if (!(event.key in moves)) return;
      event.preventDefault();
      const [axis, by] = moves[event.key];
      choose(chosen.with(axis, chosen[axis] + by));
    });
    this.slider.addEventListener("input", () => { choose(chosen.with(this.across, this.slider.valueAsNumber)); redraw(); });
  }

  draw() {
    const { canvas } = this, context = canvas.getContext("2d");
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = "13px system-ui, sans-serif";
    if (ndim === 1) this.drawGraph(context); else this.drawPlane(context);
    if (controls.lines.checked) this.drawLines(context);
    this.drawRuler(context);
    this.slider.value = chosen[this.across];
    this.output.value = gridIndex(this.across);
  }

  drawPlane(context) {
    const [width, height] = [axes[this.right].count, axes[this.down].count];
    // Moving within a plane, or zooming, does not paint it again.
    const looks = [chosen[this.across], ...windowEnds(), showsStd(), controls.labels.checked, controls.doubt.checked].join();
    if (looks !== this.looks) {
      const image = new ImageData(width, height), pixels = image.data, paint = painter();
      const [first, down, right] = [chosen[this.across] * strides[this.across], strides[this.down], strides[this.right]];
      for (let row = 0; row < height; row++) {
        for (let column = 0; column < width; column++) paint(first + row * down + column * right, pixels, 4 * (row * width + column));
      }
      Object.assign(this.plane, { width, height }).getContext("2d").putImageData(image, 0, 0);
      this.looks = looks;
    }
    context.save();
    context.translate(...this.toPixels([-0.5, -0.5, -0.5]));
    context.scale(...this.scales);
    context.imageSmoothingEnabled = this.scales[0] * devicePixelRatio < 1;
    context.drawImage(this.plane, 0, 0);
    context.restore();
  }

  // Of a signal: each value within its interval, over a strip of the colours that an image would have.
  drawGraph(context) {
    const [low, high] = windowEnds(), [width] = this.scales, height = this.canvas.clientHeight, paint = painter();
    const y = value => height * (high - value) / (high - low), colour = new Uint8ClampedArray(4), left = this.toPixels([0, 0, -0.5])[0];
    for (let at = 0; at < axes[2].count; at++) {
      const [lower, upper] = intervalAt(at), x = left + at * width;
      context.fillStyle = "#44607f";
      context.fillRect(x, y(upper), width, y(lower) - y(upper));
      context.fillStyle = "#fff";
      context.fillRect(x, y(meanAt(at)) - 1, width, 2);
      paint(at, colour, 0);
      context.fillStyle = `rgb(${colour.slice(0, 3)})`;
      context.fillRect(x, 0, width, 16);
    }
  }

  drawLines(context) {
    const [x, y] = this.toPixels(chosen), gap = this.scales[0] / 2 + 6, { clientWidth, clientHeight } = this.canvas;
    context.globalAlpha = 0.8;
    context.fillStyle = AXIS_COLOURS[this.right];
    context.fillRect(x - 0.5, 0, 1, ndim === 1 ? clientHeight : y - gap);
    if (ndim > 1) {
      context.fillRect(x - 0.5, y + gap, 1, clientHeight);
      context.fillStyle = AXIS_COLOURS[this.down];
      context.fillRect(0, y - 0.5, x - gap, 1);
      context.fillRect(x + gap, y - 0.5, clientWidth, 1);
    }
    context.globalAlpha = 1;
  }

  drawRuler(context) {
    const perLength = this.scales[0] / lengths[this.right], most = 110 / perLength, place = power(most);
    const length = [5, 2, 1].map(digit => digit * 10 ** place).find(each => each <= most * 1.001);
    const text = `${written(length, place)} ${layout.unit}`, bottom = this.canvas.clientHeight;
    context.fillStyle = "#000a";
    context.fillRect(4, bottom - 34, Math.max(length * perLength, context.measureText(text).width) + 12, 30);
    context.fillStyle = "#fff";
    context.fillRect(10, bottom - 12, length * perLength, 3);
    context.fillText(text, 10, bottom - 18);
  }
}

const views = [...byId("views").children].map((figure, across) => new View(figure, across));

// The views follow the chosen voxel, but the one under the pointer holds still.
function choose(place, still) {
  chosen = place.map((at, axis) => clamp(Math.round(at), 0, axes[axis].count - 1));
  for (const axis of still ? [still.across] : [0, 1, 2]) centre[axis] = chosen[axis];
}

// No view pans beyond the grid, so without zoom each is centred.
function keepInView() {
  centre = centre.map((at, axis) => {
    const middle = (axes[axis].count - 1) / 2, room = axes[axis].count / 2 * (1 - 1 / zoom());
    return clamp(at, middle - room, middle + room);
  });
}

function describeVoxel() {
  const at = chosen.reduce((total, index, axis) => total + index * strides[axis], 0), own = [0, 1, 2].slice(-ndim);
  const position = axis => (gridIndex(axis) - (axes[axis].size - 1) / 2) * axes[axis].spacing;
  byId("voxel-index").textContent = own.map(gridIndex).join(", ");
  byId("voxel-position").textContent = own.toReversed().map(axis => written(position(axis), power(axes[axis].spacing / 2))).join(", ");
  byId("voxel-value").textContent = withInterval(meanAt(at), intervalAt(at));
  byId("voxel-label").textContent = `${voxels.labels[at]} (${voxels.doubt[at] ? 100 - voxels.doubt[at] : "over 99"}%)`;
}

function drawScale() {
  const [low, high] = windowEnds(), place = power(high - low) - 2;
  byId("scale-low").textContent = written(low, place);
  byId("scale-high").textContent = written(high, place);
  const pixels = new Uint8ClampedArray(palette().flatMap(colour => [...colour, 255]));
  byId("scale").querySelector("canvas").getContext("2d").putImageData(new ImageData(pixels, 256), 0, 0);
}

let frame;

function redraw() {
  keepInView();
  describeVoxel();
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(() => { drawScale(); views.forEach(view => view.draw()); });
}

function reset() {
  [controls.image.value, controls.labels.checked, controls.doubt.checked, controls.lines.checked] = ["mean", false, false, true];
  controls.zoom.max = Math.max(Math.log2(Math.max(...axes.map(axis => axis.count)) / CLOSEST), 1);
  controls.zoom.value = 0;
  chosen = axes.map(axis => Math.floor(axis.count / 2));
  centre = [...chosen];
  resetWindow();
  redraw();
}

function linkFeature(button) {
  const voxel = [0, 0, ...button.dataset.voxel.split(",")].slice(-3);
  const place = voxel.map((index, axis) => (index - axes[axis].start) / axes[axis].step);
  button.disabled = place.some((at, axis) => at < 0 || at >= axes[axis].count);
  button.addEventListener("click", () => {
    controls.zoom.value = Math.max(controls.zoom.valueAsNumber, controls.zoom.max - 3);
    choose(place);
    redraw();
    byId("viewer").scrollIntoView({ block: "nearest" });
  });
}

try {
  voxels = Object.fromEntries(await Promise.all(["mean", "below", "above", "std", "labels", "doubt"].map(unpack)));
  [byId("status").hidden, byId("viewer").hidden] = [true, false];
  byId("controls").addEventListener("reset", event => { event.preventDefault(); reset(); });
  byId("controls").addEventListener("input", event => {
    if (event.target === controls.image) resetWindow();
    if (event.target === controls.zoom) choose(chosen);
    redraw();
  });
  document.querySelectorAll("[data-voxel]").forEach(linkFeature);
  addEventListener("resize", redraw);
  reset();
} catch (error) {
  Object.assign(byId("status"), { hidden: false, textContent: `This browser cannot show the views (${error}). Try a newer one.` });
  throw error;
}
