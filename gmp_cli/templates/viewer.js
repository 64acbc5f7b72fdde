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
const OUTLINE_COLOUR = "#ff3df5", BACKGROUND = "#16181b";
// The fewest voxels across a view, at the closest zoom.
const CLOSEST = 8;

// Both count the voxels that are shown. `centre` is what the middle of each view looks at.
let chosen, centre;
// The row of a table that the views outline, if any.
let marked;

// With no fetch, all of this is the page's own work, so a browser that prints without a window waits for it.
async function unpack(name) {
  const text = atob(byId(`channel-${name}`).textContent), packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  const source = new ReadableStream({ start(stream) { stream.enqueue(packed); stream.close(); } });
  const reader = source.pipeThrough(new DecompressionStream("deflate")).getReader();
  const count = axes[0].count * strides[0], isWide = byId(`channel-${name}`).dataset.bytes === "2";
  const bytes = new Uint8Array(count * (1 + isWide));
  for (let at = 0, part; !(part = await reader.read()).done; at += part.value.length) bytes.set(part.value, at);
  const values = isWide ? new Int16Array(count) : bytes;
  for (let at = 0, total = 0; at < count; at++) {
    total = (total + bytes[at] + (isWide ? bytes[count + at] << 8 : 0)) & 0xffff;
    values[at] = total;
  }
  return values;
}

const voxels = {};
const offset = place => place.reduce((total, index, axis) => total + index * strides[axis], 0);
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
  const [low, high] = [-half, half].map(side => least + span * (controls.level.valueAsNumber + side));
  // No sd is negative, and none is stored above a ceiling.
  return showsStd() ? [clamp(low, 0, 0.99 * span), clamp(high, span / 1000, span)] : [low, high];
}

// The mean and the draws share a window, and the sd has another.
let windowIsOfStd;

function resetWindow() {
  windowIsOfStd = showsStd();
  const [least, span] = imageRange(), [low, high] = showsStd() ? [0, span] : layout.window;
  controls.level.value = ((low + high) / 2 - least) / span;
  controls.window.value = Math.log10((high - low) / span * (ndim === 1 ? 1.5 : 1));
}

const GREYS = Array.from({ length: 256 }, (_, grey) => [grey, grey, grey]);
const palette = () => (showsStd() ? layout.stdColours : GREYS);

// What a pane shows: its title, its channel, what turns that into values, and their colours.
function pictureOf(isFit) {
  const plain = { first: layout.least, step: layout.coarseStep, colours: GREYS, ends: windowEnds() };
  if (!isFit) return { ...plain, title: layout.besideName, name: "beside", ends: showsStd() ? layout.window : windowEnds() };
  if (showsStd()) return { ...plain, title: "Sd of the fit", name: "std", first: 0, step: layout.widestStd / 255, colours: palette() };
  const draw = controls.draw.valueAsNumber;
  if (controls.image.value === "draw") return { ...plain, title: `Draw ${draw} of ${layout.numDraws}`, name: `draw-${draw}` };
  return { ...plain, title: "Fit", name: "mean", step: layout.step };
}

// A function that writes a voxel's colour. The overlays lie only on the fit.
function painter({ name, first, step, colours, ends: [low, high] }) {
  const values = voxels[name], isFit = name !== "beside";
  const labelWeight = isFit * controls.labels.checked * LABEL_OPACITY, perCent = isFit * controls.doubt.checked / 50;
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
  constructor(canvas, across) {
    Object.assign(this, { canvas, across, isFit: canvas.classList.contains("fit") });
    [this.right, this.down] = [[2, 1], [2, 0], [1, 0]][across];
    // Slices are stacked upwards.
    this.sign = across === 0 ? 1 : -1;
    [this.slider, this.output] = ["input", "output"].map(tag => canvas.closest("figure").querySelector(tag));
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
      // The wheel alone scrolls the page, which the views may fill. A pinch on a touchpad comes with Ctrl.
      if (!event.ctrlKey && !event.metaKey) return;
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
      const zoomBy = by => { controls.zoom.valueAsNumber += by; choose(chosen); };
      const acts = {
        "+": () => zoomBy(0.5), "=": () => zoomBy(0.5), "-": () => zoomBy(-0.5), 0: resetView,
        ",": () => stepDraw(-1), ".": () => stepDraw(1), Escape: () => marked?.querySelector("button").focus(),
      };
      const [axis, by] = moves[event.key] ?? [], isOwn = event.key in acts || (by && axes[axis].count > 1);
      if (!isOwn || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      if (by) choose(chosen.with(axis, chosen[axis] + by * (event.shiftKey ? 10 : 1))); else acts[event.key]();
    });
    this.slider.addEventListener("input", () => { choose(chosen.with(this.across, this.slider.valueAsNumber)); redraw(); });
  }

  draw() {
    const { canvas } = this, context = canvas.getContext("2d");
    if (!canvas.clientWidth) return;
    // Always square, so that no other layout stretches it, and fine enough to print.
    canvas.width = canvas.height = Math.ceil(canvas.clientWidth * Math.max(devicePixelRatio, 2));
    context.fillStyle = BACKGROUND;
    context.fillRect(0, 0, canvas.width, canvas.height);
    context.scale(canvas.width / canvas.clientWidth, canvas.height / canvas.clientHeight);
    context.font = "13px system-ui, sans-serif";
    const picture = pictureOf(this.isFit);
    if (ndim === 1) this.drawGraph(context, picture); else this.drawPlane(context, picture);
    if (controls.lines.checked) this.drawLines(context);
    if (marked && ndim > 1) this.drawOutline(context);
    this.drawRuler(context);
    this.drawTitle(context, picture.title);
    this.slider.value = chosen[this.across];
    this.output.value = gridIndex(this.across);
  }

  drawPlane(context, picture) {
    const [width, height] = [axes[this.right].count, axes[this.down].count];
    // Moving within a plane, or zooming, does not paint it again.
    const looks = [chosen[this.across], ...picture.ends, picture.name, controls.labels.checked, controls.doubt.checked].join();
    if (looks !== this.looks) {
      const image = new ImageData(width, height), pixels = image.data, paint = painter(picture);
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
    context.imageSmoothingEnabled = this.scales[0] < 0.5;
    context.drawImage(this.plane, 0, 0);
    context.restore();
  }

  // Of a signal: each value within its interval, over a strip of the colours that an image would have.
  drawGraph(context, picture) {
    const [low, high] = windowEnds(), [width] = this.scales, height = this.canvas.clientHeight, paint = painter(picture);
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

  // Around the voxels of the marked feature. What has no voxels of its own gets a ball as large.
  drawOutline(context) {
    const { number, diameter } = marked.dataset, [right, down] = this.scales, middle = placeOf(marked);
    context.beginPath();
    if (hasVoxels(marked)) {
      const [width, height] = [axes[this.right].count, axes[this.down].count], [left, top] = this.toPixels([-0.5, -0.5, -0.5]);
      const first = chosen[this.across] * strides[this.across], own = Number(number) + 1;
      const isOwn = (row, column) => row >= 0 && column >= 0 && row < height && column < width
        && voxels.features[first + row * strides[this.down] + column * strides[this.right]] === own;
      for (let row = 0; row <= height; row++) {
        for (let column = 0; column <= width; column++) {
          const x = left + column * right, y = top + row * down, isIn = isOwn(row, column);
          if (isIn !== isOwn(row - 1, column)) { context.moveTo(x, y); context.lineTo(x + right, y); }
          if (isIn !== isOwn(row, column - 1)) { context.moveTo(x, y); context.lineTo(x, y + down); }
        }
      }
    } else {
      const reach = diameter / 2 + lengths[this.right], away = (chosen[this.across] - middle[this.across]) * lengths[this.across];
      const radius = Math.sqrt(Math.max(reach ** 2 - away ** 2, 0)) * right / lengths[this.right];
      context.arc(...this.toPixels(middle), radius, 0, 2 * Math.PI);
    }
    Object.assign(context, { strokeStyle: OUTLINE_COLOUR, lineWidth: 2, lineCap: "square" }).stroke();
  }

  drawTitle(context, title) {
    context.fillStyle = "#000a";
    context.fillRect(4, 4, context.measureText(title).width + 12, 20);
    context.fillStyle = "#fff";
    context.fillText(title, 10, 19);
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

const views = [...byId("views").children].flatMap((figure, across) => [...figure.querySelectorAll("canvas")].map(canvas => new View(canvas, across)));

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
  const at = offset(chosen), own = [0, 1, 2].slice(-ndim);
  const position = axis => (gridIndex(axis) - axes[axis].origin) * axes[axis].spacing;
  byId("voxel-index").textContent = own.map(gridIndex).join(", ");
  byId("voxel-position").textContent = own.toReversed().map(axis => written(position(axis), power(axes[axis].spacing / 2))).join(", ");
  byId("voxel-value").textContent = withInterval(meanAt(at), intervalAt(at));
  byId("voxel-label").textContent = `${layout.names[voxels.labels[at]]} (${voxels.doubt[at] ? 100 - voxels.doubt[at] : "over 99"}%)`;
  const shares = layout.names.map((name, k) => [name, voxels[`share-${k}`]?.[at]]).filter(([, share]) => share).sort((a, b) => b[1] - a[1]);
  byId("voxel-shares").textContent = shares.map(([name, share]) => `${share}% ${name}`).join(", ");
  byId("voxel-beside").textContent = voxels.beside ? written(layout.least + layout.coarseStep * voxels.beside[at], power(3 * layout.coarseStep)) : "";
  const isInMarked = marked && hasVoxels(marked) && voxels.features[at] === Number(marked.dataset.number) + 1;
  byId("place-thin").hidden = !isInMarked || voxels.labels[at] === Number(marked.dataset.material);
}

function drawScale() {
  const [low, high] = windowEnds(), place = power(high - low) - 2;
  byId("scale-low").textContent = written(low, place);
  byId("scale-high").textContent = `${written(high, place)}${showsStd() ? " or more" : ""}`;
  byId("scale-name").textContent = showsStd() ? `Sd of the ${layout.valueName.replace(/^./, first => first.toLowerCase())}` : layout.valueName;
  byId("key-doubt").hidden = !controls.doubt.checked;
  byId("key-labels").hidden = !controls.labels.checked;
  const pixels = new Uint8ClampedArray(palette().flatMap(colour => [...colour, 255]));
  byId("scale").querySelector("canvas").getContext("2d").putImageData(new ImageData(pixels, 256), 0, 0);
}

let frame;

function drawAll() {
  drawScale();
  views.forEach(view => view.draw());
}

function redraw() {
  keepInView();
  describeVoxel();
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(drawAll);
}

function resetView() {
  controls.zoom.value = 0;
}

function reset() {
  [controls.image.value, controls.labels.checked, controls.doubt.checked, controls.lines.checked] = ["mean", false, false, true];
  controls.zoom.max = Math.max(Math.log2(Math.max(...axes.map(axis => axis.count)) / CLOSEST), 1);
  controls.draw.value = 1;
  chosen = axes.map(axis => Math.floor(axis.count / 2));
  centre = [...chosen];
  // A pore seldom lies in the middle slice, and a printed page shows only what the views start with.
  mark([...document.querySelectorAll("#features tbody tr")].filter(row => row.dataset.probability >= 0.5 && isInViews(row))
    .sort((a, b) => a.dataset.number - b.dataset.number)[0]);
  if (marked) choose(placeOf(marked));
  resetView();
  resetWindow();
  redraw();
}

function showDraws() {
  controls.image.value = "draw";
  if (windowIsOfStd) resetWindow();
}

function stepDraw(by) {
  if (!layout.numDraws) return;
  if (controls.image.value === "draw") controls.draw.value = (controls.draw.valueAsNumber - 1 + by + layout.numDraws) % layout.numDraws + 1;
  showDraws();
}

// Rows of the tables. Each names a voxel of the whole grid: one of a feature's own, or the centre of an indication.

const placeOf = row => [0, 0, ...row.dataset.voxel.split(",")].slice(-3).map((index, axis) => (index - axes[axis].start) / axes[axis].step);
const hasVoxels = row => "isOutlined" in row.dataset;
const isInViews = row => placeOf(row).every((at, axis) => at >= 0 && at < axes[axis].count);

function mark(row) {
  marked?.removeAttribute("aria-current");
  row?.setAttribute("aria-current", "true");
  marked = row;
  byId("place").hidden = !row;
  byId("place-text").textContent = row?.dataset.sentence ?? "";
}

function goTo(row) {
  const widest = Math.max(...axes.map((axis, at) => axis.count * lengths[at]));
  mark(row);
  controls.zoom.value = Math.log2(widest / Math.max(2.5 * row.dataset.length, 16 * lengths[2]));
  choose(placeOf(row));
  redraw();
}

function linkRow(row) {
  const button = row.querySelector("button");
  if (!isInViews(row)) Object.assign(button, { ariaDisabled: "true", title: "It lies outside the region that the views show." });
  else button.addEventListener("click", () => {
    goTo(row);
    byId("viewer").scrollIntoView();
    views[0].canvas.focus({ preventScroll: true });
  });
}

function stepRow(by) {
  const rows = shownRows(marked.closest("table")).filter(isInViews);
  if (rows.length) goTo(rows.at((rows.indexOf(marked) + by) % rows.length));
}

try {
  for (const channel of document.querySelectorAll("[id^=channel-]")) {
    const name = channel.id.replace("channel-", "");
    voxels[name] = await unpack(name);
  }
  [byId("status").hidden, byId("viewer").hidden] = [true, false];
  byId("controls").addEventListener("reset", event => { event.preventDefault(); reset(); });
  controls.image.addEventListener("input", () => { if (showsStd() || windowIsOfStd) resetWindow(); });
  controls.draw.addEventListener("input", showDraws);
  controls.zoom.addEventListener("input", () => choose(chosen));
  byId("controls").addEventListener("input", redraw);
  const acts = {
    "reset-view": resetView, "reset-window": resetWindow, "place-previous": () => stepRow(-1), "place-next": () => stepRow(1),
    "place-row": () => marked.querySelector("button").focus(),
  };
  for (const [id, act] of Object.entries(acts)) byId(id).addEventListener("click", () => { act(); redraw(); });
  document.querySelectorAll("tr[data-voxel]").forEach(linkRow);
  new ResizeObserver(redraw).observe(byId("views"));
  reset();
  drawAll();
} catch (error) {
  Object.assign(byId("status"), { hidden: false, textContent: `This browser cannot show the views (${error}). Try a newer one.` });
  throw error;
}
