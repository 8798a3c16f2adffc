// The table, the selected scan and the keys. Only the rows in view exist, so size costs nothing.

const $ = (id) => document.getElementById(id);
const cohort = JSON.parse($("cohort").textContent);
const ratings = new Ratings();
const ROW = 28; // pixels, as in the style sheet
const HEAD = 44;
const collator = new Intl.Collator("en", { numeric: true });

cohort.scans.forEach((scan, rank) => {
  scan.rank = rank;
  scan.reasons = [scan.error, ...scan.outliers, ...scan.warnings].filter(Boolean);
  scan.tone = scan.status !== "ok" ? "failed" : scan.reasons.length ? "flagged" : "clear";
  scan.flag = scan.status !== "ok" ? scan.status
    : scan.outliers.length ? "outlier" : scan.warnings.length ? "warning" : "ok";
  scan.words = [scan.id, scan.flag, ...scan.reasons].join("\n").toLowerCase();
});

const isStructure = (column) => column.key.startsWith("structure:");
const longestId = cohort.scans.reduce((most, scan) => Math.max(most, scan.id.length), 0);
const models = new Set(cohort.scans.map((scan) => scan.model).filter(Boolean));
const columns = [
  { label: "id", width: Math.min(260, Math.max(80, 16 + 8 * longestId)), text: (scan) => scan.id },
  { label: "status", width: 72, text: (scan) => scan.flag, order: (scan) => scan.rank, tone: (scan) => scan.tone },
  { label: "rating", width: 54, text: (scan) => ratings.of(scan).rating, tone: (scan) => ratings.of(scan).rating },
  { label: "reason", width: 170, grows: true, text: (scan) => scan.reasons.join(" ") },
  ...(models.size > 1 ? [{ label: "model", width: 54, number: true, text: (scan) => `${scan.model ?? ""}` }] : []),
  ...cohort.columns.map((column, position) => ({
    label: `${column.label} ${column.unit}`.trim(),
    about: column.about,
    width: isStructure(column) ? Math.max(84, 12 + 5 * column.label.length) : column.label.length > 10 ? 84 : column.unit ? 58 : 52,
    number: true,
    text: (scan) => format(scan.values[position], column),
    order: (scan) => scan.values[position],
    tone: (scan) => (scan.odd.includes(column.key) ? "flagged" : ""),
  })),
];
const filters = {
  all: () => true,
  flagged: (scan) => scan.tone !== "clear",
  unrated: (scan) => !ratings.of(scan).rating,
  pass: (scan) => ratings.of(scan).rating === "pass",
  fail: (scan) => ratings.of(scan).rating === "fail",
};
const markers = cohort.columns.flatMap((column, position) =>
  (isStructure(column) ? [] : drawChart($("charts"), column, position, cohort.scans)));
const state = { shown: [], position: 0, sortedBy: columns[1], direction: 1, overlay: true, unsaved: false };
const selected = () => state.shown[state.position];

function compareScans(a, b) {
  const key = state.sortedBy.order ?? ((scan) => state.sortedBy.text(scan) || null);
  const [first, second] = [key(a), key(b)];
  if (first === null || second === null) return (first === null) - (second === null); // blanks last
  return state.direction * (typeof first === "string" ? collator.compare(first, second) : first - second);
}

function arrange() {
  const wanted = $("search").value.trim().toLowerCase();
  const passes = filters[$("filter").value];
  state.shown = cohort.scans.filter((scan) => passes(scan) && scan.words.includes(wanted)).sort(compareScans);
  for (const column of columns) {
    if (column !== state.sortedBy) column.cell.removeAttribute("aria-sort");
    else column.cell.setAttribute("aria-sort", state.direction > 0 ? "ascending" : "descending");
  }
  select(0);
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
    column.cell = element("th", { className: column.number ? "number" : "" }, button);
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
      const className = `${column.number ? "number" : ""} ${column.tone?.(scan) ?? ""}`;
      return element("td", { className, title: column.text(scan) }, column.text(scan));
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
  const next = state.shown[state.position + 1];
  if (next?.picture) for (const layer of ["scan", "labels"]) new Image().src = pictureOf(next, layer);
}

// The query keeps a browser from showing its copy of an earlier result's picture.
const pictureOf = (scan, layer) => `${scan.picture}_${layer}.jpg?${scan.result}`;

function drawScan() {
  const scan = selected();
  $("shown").textContent = `${scan ? state.position + 1 : 0} of ${state.shown.length}`;
  $("current").textContent = $("current").title = scan?.id ?? "No scan to show";
  $("source").textContent = scan?.image ?? "";
  $("blank").textContent = !scan || scan.picture ? "" : scan.classes.length ? "No picture" : "No result";
  for (const layer of ["scan", "labels"]) {
    // A new element, so that the last scan's picture never stands under this scan's name.
    const image = element("img", { id: layer, alt: $(layer).alt, hidden: !scan?.picture });
    image.onerror = () => {
      if (!image.isConnected) return;
      image.style.visibility = "hidden";
      $("blank").textContent = "The picture is missing. Keep the report_files folder beside this page.";
    };
    if (scan?.picture) image.src = pictureOf(scan, layer);
    $(layer).replaceWith(image);
  }
  const key = (name, color, className = "") =>
    element("span", {}, element("i", { className, style: `background:${color}` }), name);
  const entries = scan?.picture ? scan.classes.map(([name, color]) => key(name, color)) : [];
  if (scan?.picture && scan.excludes) entries.push(key("excluded", cohort.excluded));
  if (scan?.picture) entries.push(key("mask", cohort.edge, "line"));
  if (scan?.picture && scan.outlined) entries.push(key("intracranial", cohort.intracranial, "line"));
  $("legend").replaceChildren(...entries);
  $("reasons").replaceChildren(...(scan?.reasons ?? []).map((reason) => element("li", { className: scan.tone }, reason)));
  $("note").value = scan ? ratings.of(scan).note : "";
  drawStructures(scan);
  markers.forEach((mark) => mark(scan));
  showOverlay(state.overlay);
  drawRatings();
}

function drawStructures(scan) {
  const volumeOf = (key) => scan?.values[cohort.columns.findIndex((column) => column.key === key)] ?? null;
  const cells = cohort.structures.flatMap(({ kind, names, colors }) => {
    const keys = names.map((name) => `structure:${name}`);
    if (keys.every((key) => volumeOf(key) === null)) return [];
    const style = colors.length ? `background:linear-gradient(90deg, ${colors[0]} 50%, ${colors.at(-1)} 50%)` : "";
    return [element("span", {}, element("i", { style }), kind), ...keys.map((key) => element("span", {
      className: `number ${scan.odd.includes(key) ? "flagged" : ""}`,
      style: keys.length > 1 ? "" : "grid-column:span 2; text-align:center",
    }, format(volumeOf(key))))];
  });
  const headings = ["mL", "left", "right"].map((text, place) =>
    element("span", { className: `heading ${place ? "number" : ""}` }, text));
  $("structures").replaceChildren(...headings, ...cells);
  $("structures").hidden = !cells.length;
}

function showOverlay(on) {
  state.overlay = on;
  $("labels").hidden = !on || !selected()?.picture;
  $("toggle").setAttribute("aria-pressed", on);
}

function drawRatings(remark = "") {
  const rating = selected() && ratings.of(selected()).rating;
  for (const name of ["pass", "fail"]) $(name).setAttribute("aria-pressed", rating === name);
  const [passed, failed] = [filters.pass, filters.fail].map((test) => cohort.scans.filter(test).length);
  $("progress").textContent = `${remark}${passed + failed} of ${cohort.scans.length} rated, ${failed} fail`
    + (ratings.kept ? "" : ". This browser will not keep them: save before you leave.");
}

function amend(change) {
  if (!selected()) return;
  ratings.set(selected(), change);
  state.unsaved = true;
}

function rate(rating) {
  amend({ rating });
  select(state.position + (rating ? 1 : 0));
}

function save() {
  const scans = [...cohort.scans].sort((a, b) => collator.compare(a.id, b.id));
  const href = URL.createObjectURL(new Blob([ratings.toTsv(scans)], { type: "text/tab-separated-values" }));
  element("a", { href, download: "ratings.tsv" }).click();
  state.unsaved = false;
}

async function load() {
  const [file] = $("file").files;
  if (!file) return;
  const count = ratings.fromTsv(await file.text(), cohort.scans);
  $("file").value = "";
  select(state.position);
  drawRatings(count === null ? `${file.name} lacks the columns id and rating. ` : `Loaded ${count}. `);
}

const step = (rows) => () => select(state.position + rows);
const toggle = () => showOverlay(!state.overlay);
const keys = {
  arrowdown: step(1), arrowright: step(1), j: step(1),
  arrowup: step(-1), arrowleft: step(-1), k: step(-1),
  pagedown: step(20), pageup: step(-20), end: step(Infinity), home: step(-Infinity),
  o: toggle, " ": toggle,
  p: () => rate("pass"), f: () => rate("fail"), u: () => rate(""),
  n: () => $("note").focus(), "/": () => $("search").focus(), s: save,
};

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  if (event.target.matches("input, select")) {
    if (key === "escape" || (key === "enter" && event.target.matches("input"))) event.target.blur();
  } else if (keys[key] && !(key === " " && event.target.matches("button"))) {
    event.preventDefault();
    // A key that is held down must not rate scans that nobody has seen.
    if (!(event.repeat && "pfs".includes(key))) keys[key]();
  }
});
// After a click with the mouse, the space bar belongs to the overlay again.
document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
$("scroller").onscroll = window.onresize = drawRows;
$("search").oninput = arrange;
$("filter").onchange = () => { arrange(); $("filter").blur(); };
$("note").oninput = () => amend({ note: $("note").value });
$("toggle").onclick = $("pictures").onclick = toggle;
$("pass").onclick = keys.p;
$("fail").onclick = keys.f;
$("save").onclick = save;
$("load").onclick = () => $("file").click();
$("file").onchange = load;
window.onstorage = (event) => { ratings.recall(event.key); drawRows(); drawRatings(); };
window.onbeforeunload = (event) => { if (state.unsaved && !ratings.kept) event.preventDefault(); };

const tally = new Map();
for (const scan of cohort.scans) {
  const word = scan.tone === "flagged" ? "flagged" : scan.status;
  tally.set(word, (tally.get(word) ?? 0) + 1);
}
$("summary").textContent = [
  `${cohort.scans.length} scan${cohort.scans.length === 1 ? "" : "s"}`,
  ...[...tally].map(([word, count]) => `${count} ${word}`),
].join(" · ");
drawHead();
arrange();
