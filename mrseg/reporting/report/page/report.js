// The table, the selected scan and the keys. Only the rows in view exist, so size costs nothing.

const cohort = JSON.parse($("cohort").textContent);
const ratings = new Ratings(cohort);
const viewer = new Viewer(cohort);
const ROW = 28; // pixels, as in the style sheet
const HEAD = 44;
const collator = new Intl.Collator("en", { numeric: true });

cohort.scans.forEach((scan, rank) => {
  scan.rank = rank;
  const warnings = scan.warnings.map((text, at) => (scan.codes[at] ? `${text} [${scan.codes[at]}]` : text));
  const concerns = [scan.error, ...warnings, ...scan.outliers].filter(Boolean);
  const flags = { warning: warnings, outlier: scan.outliers, edited: scan.edits };
  scan.reasons = [...concerns, ...scan.edits];
  scan.tone = scan.status !== "ok" ? "failed" : concerns.length ? "flagged" : "clear";
  scan.flag = scan.status !== "ok" ? scan.status : Object.keys(flags).filter((flag) => flags[flag].length).join(", ") || "ok";
});

const wordsOf = (scan) =>
  [scan.id, scan.flag, ...scan.reasons, ...ratings.current(scan).map((entry) => entry.note)].join("\n").toLowerCase();
const isRegion = (column) => /^(structure|cortex):/.test(column.key);
const longest = (field) => cohort.scans.reduce((most, scan) => Math.max(most, scan[field].length), 0);
const models = new Set(cohort.scans.map((scan) => scan.model).filter(Boolean));
const idWidth = Math.min(220, Math.max(64, 16 + 8 * longest("id")));
const columns = [
  { label: "id", width: idWidth, left: 0, text: (scan) => scan.id },
  {
    label: "status", width: Math.max(72, 20 + 7 * longest("flag")), left: idWidth,
    text: (scan) => scan.flag, order: (scan) => scan.rank, tone: (scan) => scan.tone,
  },
  { label: "rating", width: 72, text: (scan) => ratings.verdict(scan), tone: (scan) => ratings.verdict(scan) },
  { label: "reason", width: 170, grows: true, text: (scan) => scan.reasons.join(" ") },
  ...(models.size > 1 ? [{ label: "model", width: 54, number: true, text: (scan) => `${scan.model ?? ""}` }] : []),
  ...cohort.columns.map((column, position) => ({
    label: `${column.label} ${column.unit}`.trim(),
    about: column.about,
    width: isRegion(column) ? Math.max(84, 12 + 5 * column.label.length) : column.label.length > 10 ? 84 : column.unit ? 58 : 52,
    number: true,
    text: (scan) => format(scan.values[position], column),
    order: (scan) => scan.values[position],
    tone: (scan) => (scan.odd.includes(column.key) ? "flagged" : ""),
  })),
];
const filters = {
  all: () => true,
  flagged: (scan) => scan.tone !== "clear",
  unrated: (scan) => !ratings.verdict(scan),
  ...Object.fromEntries(["pass", "fail", "disputed"].map((word) => [word, (scan) => ratings.verdict(scan) === word])),
};
const state = { shown: [], position: 0, sortedBy: columns[1], direction: 1, unsaved: false, undo: [], failing: null };
const selected = () => state.shown[state.position];
const markers = cohort.charts.map((chart) => drawChart($("charts"), chart, cohort.scans, { selected, reveal }));
const cellOf = (column, className) => ({
  className: `${column.number ? "number" : ""} ${"left" in column ? "pinned" : ""} ${className ?? ""}`,
  style: "left" in column ? `left:${column.left}px` : "",
});

function compareScans(a, b) {
  const key = state.sortedBy.order ?? ((scan) => state.sortedBy.text(scan) || null);
  const [first, second] = [key(a), key(b)];
  if (first === null || second === null) return (first === null) - (second === null); // blanks last
  return state.direction * (typeof first === "string" ? collator.compare(first, second) : first - second);
}

// The selected scan stays selected, if it is still shown.
function arrange() {
  const scan = selected();
  const wanted = $("search").value.trim().toLowerCase();
  const passes = filters[$("filter").value];
  state.shown = cohort.scans.filter((each) => passes(each) && wordsOf(each).includes(wanted)).sort(compareScans);
  for (const column of columns) {
    if (column !== state.sortedBy) column.cell.removeAttribute("aria-sort");
    else column.cell.setAttribute("aria-sort", state.direction > 0 ? "ascending" : "descending");
  }
  select(state.shown.indexOf(scan));
}

function reveal(scan) {
  if (!state.shown.includes(scan)) {
    [$("search").value, $("filter").value] = ["", "all"];
    arrange();
  }
  select(state.shown.indexOf(scan));
}

function drawHead() {
  $("scans").style.minWidth = `${columns.reduce((sum, column) => sum + column.width, 0)}px`;
  for (const column of columns) {
    const onclick = () => {
      state.direction = column === state.sortedBy ? -state.direction : 1;
      state.sortedBy = column;
      arrange();
    };
    const button = element("button", { onclick, title: column.about ?? "" }, column.label);
    column.cell = element("th", cellOf(column), button);
    $("scans").tHead.rows[0].append(column.cell);
    $("scans").querySelector("colgroup").append(element("col", { style: column.grows ? "" : `width:${column.width}px` }));
  }
}

function drawRows() {
  const top = Math.min($("scroller").scrollTop, state.shown.length * ROW);
  const first = Math.max(0, Math.floor(top / ROW) - 8);
  const last = Math.min(state.shown.length, first + Math.ceil($("scroller").clientHeight / ROW) + 16);
  const rows = state.shown.slice(first, last).map((scan, offset) => {
    const cells = columns.map((column) => {
      const text = column.text(scan);
      return element("td", { ...cellOf(column, column.tone?.(scan)), title: text }, text);
    });
    const row = element("tr", { className: "scan", onclick: () => select(first + offset) }, ...cells);
    row.setAttribute("aria-selected", first + offset === state.position);
    return row;
  });
  const gap = (count) => element("tr", { style: `height:${count * ROW}px` });
  $("scans").tBodies[0].replaceChildren(gap(first), ...rows, gap(state.shown.length - last));
}

function select(position) {
  state.position = Math.max(0, Math.min(state.shown.length - 1, position));
  const scroller = $("scroller");
  const top = state.position * ROW;
  scroller.scrollTop = Math.min(top, Math.max(scroller.scrollTop, top + ROW + HEAD - scroller.clientHeight));
  drawRows();
  drawScan();
  viewer.preload(state.shown[state.position + 1]);
}

function drawScan() {
  const scan = selected();
  $("shown").textContent = `${scan ? state.position + 1 : 0} of ${state.shown.length}`;
  $("current").textContent = $("current").title = scan?.id ?? "No scan to show";
  $("source").textContent = scan?.image ?? "";
  $("reasons").replaceChildren(...(scan?.reasons ?? []).map((reason) => element("li", { className: scan.tone }, reason)));
  markers.forEach((mark) => mark(scan));
  viewer.show(scan);
  drawRatings();
}

function drawRatings() {
  const scan = selected();
  const own = scan && ratings.own(scan);
  for (const name of ["pass", "fail"]) $(name).setAttribute("aria-pressed", own?.rating === name);
  $("note").value = own?.note ?? "";
  $("reviewer").value = ratings.reviewer;
  const others = scan ? ratings.all(scan).filter((entry) => entry !== own && said(entry)) : [];
  $("opinions").replaceChildren(...others.map(({ result, reviewer, rating, note }) => {
    const about = result === scan.result ? "" : ` (of ${result ? "an earlier" : "an unnamed"} result)`;
    return element("li", { className: about ? "lapsed" : rating }, `${reviewer}${about}: ${[rating, note].filter(Boolean).join(", ")}`);
  }));
  const verdicts = tally(cohort.scans.map((each) => ratings.verdict(each)).filter(Boolean));
  const rated = cohort.scans.length - cohort.scans.filter(filters.unrated).length;
  $("progress").textContent = `${rated} of ${cohort.scans.length} rated${rated ? ` (${verdicts.join(", ")})` : ""}`
    + (ratings.kept ? "" : ". This browser will not keep them: save before you leave.");
  const unconfirmed = ratings.unconfirmed().length;
  Object.assign($("confirm"), { hidden: !unconfirmed, textContent: `Confirm ${unconfirmed} older` });
}

function tally(words) {
  const counts = new Map();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts].map(([word, count]) => `${count} ${word}`);
}

function redraw() {
  drawRows();
  drawRatings();
}

function amend(scan, change) {
  ratings.set(scan, change);
  state.unsaved = true;
}

// A pass goes on to the next scan. A fail first asks why, so that the note lands on its own scan.
function rate(rating) {
  const scan = selected();
  if (!scan) return;
  state.undo.push([scan, ratings.own(scan).rating]);
  amend(scan, { rating });
  if (rating === "pass") select(state.position + 1);
  else redraw();
  if (rating === "fail") {
    $("note").focus();
    state.failing = scan;
  }
}

function undo() {
  if (!state.undo.length) return;
  const [scan, rating] = state.undo.pop();
  amend(scan, { rating });
  reveal(scan);
}

function save() {
  const scans = [...cohort.scans].sort((a, b) => collator.compare(a.id, b.id));
  // Without the byte order mark, Excel takes the file for Windows-1252.
  const text = ratings.save(scans);
  const parts = /[^\0-\x7f]/.test(text) ? ["\ufeff", text] : [text];
  const href = URL.createObjectURL(new Blob(parts, { type: "text/tab-separated-values" }));
  element("a", { href, download: `ratings_${ratings.reviewer.replace(/[^\p{L}\p{N}]+/gu, "-")}.tsv` }).click();
  state.unsaved = false;
}

async function load() {
  const remarks = [];
  for (const file of $("file").files) remarks.push(ratings.load(readTable(new Uint8Array(await file.arrayBuffer())), file));
  $("file").value = "";
  Object.assign($("loaded"), { hidden: !remarks.length, textContent: remarks.join(" ") });
  redraw();
}

const step = (rows) => () => select(state.position + rows);
const toggle = () => viewer.toggle();
const keys = {
  arrowdown: step(1), arrowright: step(1), j: step(1),
  arrowup: step(-1), arrowleft: step(-1), k: step(-1),
  pagedown: step(20), pageup: step(-20), end: step(Infinity), home: step(-Infinity),
  o: toggle, " ": toggle, v: () => viewer.nextView(), w: () => $("wide").click(),
  "+": () => viewer.zoom(1.5), "=": () => viewer.zoom(1.5), "-": () => viewer.zoom(1 / 1.5), 0: () => viewer.zoom(0),
  p: () => rate("pass"), f: () => rate("fail"), x: () => rate(""), u: undo,
  n: () => $("note").focus(), "/": () => $("search").focus(), s: save,
};

function leaveField(field, key) {
  const goOn = key === "enter" && state.failing === selected();
  if (key === "escape" && field === $("search")) {
    field.value = "";
    arrange();
  }
  field.blur();
  if (goOn) keys.j();
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  const key = event.key.toLowerCase();
  if (event.shiftKey && key.startsWith("arrow") && !event.target.matches("input, select")) {
    event.preventDefault();
    viewer.nudge(key);
  } else if (event.target.matches("input, select")) {
    if (key === "escape" || (key === "enter" && event.target.matches("input"))) leaveField(event.target, key);
    else if (event.repeat && key === "f" && state.failing) event.preventDefault();
  } else if (keys[key] && !(key === " " && event.target.matches("button"))) {
    event.preventDefault();
    // A key that is held down must not rate scans that nobody has seen.
    if (!(event.repeat && "pfsu".includes(key))) keys[key]();
  }
});
// After the mouse was used on a control, the keys belong to the scans again. After the keyboard, not.
let byMouse = false;
for (const type of ["pointerdown", "keydown"]) document.addEventListener(type, () => { byMouse = type === "pointerdown"; });
document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
$("scroller").onscroll = window.onresize = drawRows;
$("search").oninput = arrange;
$("filter").onchange = () => { arrange(); if (byMouse) $("filter").blur(); };
$("note").oninput = () => selected() && amend(selected(), { note: $("note").value });
$("note").onblur = () => { state.failing = null; };
$("reviewer").onchange = () => { ratings.rename(plain($("reviewer").value) || ratings.reviewer); drawRatings(); };
// The second half of a double click would rate the next scan.
$("pass").onclick = (event) => event.detail > 1 || keys.p();
$("fail").onclick = (event) => (event.detail > 1 ? $("note").focus() : keys.f());
$("wide").onclick = () => {
  $("wide").setAttribute("aria-pressed", document.querySelector("main").classList.toggle("wide"));
  select(state.position);
};
$("confirm").onclick = () => { ratings.confirm(); state.unsaved = true; redraw(); };
$("save").onclick = save;
$("load").onclick = () => $("file").click();
$("file").onchange = load;
window.onstorage = (event) => { ratings.recall(event.key); redraw(); };
window.onbeforeunload = (event) => { if (state.unsaved && !ratings.kept) event.preventDefault(); };

// "fail" is kept for what reviewers say.
const standing = (scan) => (scan.tone === "flagged" ? "flagged" : scan.status === "failed" ? "not segmented" : scan.status);
$("summary").textContent = [
  `${cohort.scans.length} scan${cohort.scans.length === 1 ? "" : "s"}`, ...tally(cohort.scans.map(standing)),
].join(" · ");
drawHead();
arrange();
