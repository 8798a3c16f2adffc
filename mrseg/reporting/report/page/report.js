// The table, the selected scan and the keys. Only the rows in view exist, so size costs nothing.

const cohort = JSON.parse($("cohort").textContent);
const ratings = new Ratings(cohort);
const viewer = new Viewer(cohort);
const reviewerBar = new ReviewerBar(ratings, () => arrange());
const ROW = 28; // pixels, as in the style sheet
const HEAD = 44;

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
  unrated: (scan) => !ratings.own(scan).rating,
  ...Object.fromEntries(["pass", "fail", "disputed"].map((word) => [word, (scan) => ratings.verdict(scan) === word])),
};
const state = { shown: [], position: 0, sortedBy: columns[1], direction: 1, undo: [], failing: null };
const selected = () => state.shown[state.position];
const following = () => state.shown[state.position + 1] ?? selected();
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

// Filters and sorts the list, and selects a scan. If that has left the list, the one in its place is selected.
function arrange(scan = selected(), place = state.position) {
  const wanted = $("search").value.trim().toLowerCase();
  const passes = filters[$("filter").value];
  const noted = document.activeElement === $("note") && selected(); // it stays until its note is done
  const fits = (each) => passes(each) && (!wanted || wordsOf(each).includes(wanted));
  state.shown = cohort.scans.filter((each) => each === noted || fits(each)).sort(compareScans);
  for (const column of columns) {
    if (column !== state.sortedBy) column.cell.removeAttribute("aria-sort");
    else column.cell.setAttribute("aria-sort", state.direction > 0 ? "ascending" : "descending");
  }
  select(state.shown.includes(scan) ? state.shown.indexOf(scan) : place);
  reviewerBar.draw();
}

function reveal(scan) {
  arrange(scan);
  if (selected() === scan) return;
  [$("search").value, $("filter").value] = ["", "all"];
  arrange(scan);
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
    // A click is lost if the rows are drawn anew while the button is down, as when it ends a name.
    const row = element("tr", { className: "scan", onmouseup: ({ button }) => button || arrange(scan) }, ...cells);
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
  viewer.show(scan, ratings.showsOthers);
  drawRatings();
}

function drawRatings() {
  const scan = selected();
  const own = scan && ratings.own(scan);
  for (const name of ["pass", "fail"]) $(name).setAttribute("aria-pressed", own?.rating === name);
  if ($("note").value !== (own?.note ?? "")) $("note").value = own?.note ?? "";
  const others = scan ? ratings.visible(scan).filter((entry) => entry !== own && said(entry)) : [];
  $("opinions").replaceChildren(...others.map((entry) => {
    const { result, rating, note } = entry;
    const about = result === scan.result ? "" : ` (of ${result ? "an earlier" : "an unnamed"} result)`;
    return element("li", { className: about ? "lapsed" : rating }, `${ratings.nameOf(entry)}${about}: ${[rating, note].filter(Boolean).join(", ")}`);
  }));
}

// A pass goes on to the next scan. A fail first asks why, so that the note lands on its own scan.
function rate(rating) {
  const scan = selected();
  if (!scan) return;
  state.undo.push({ scan, before: ratings.own(scan), by: ratings.reviewer.ids[0] });
  ratings.set(scan, { rating });
  if (rating === "fail") {
    $("note").focus();
    state.failing = { scan, next: following() };
  }
  arrange(rating === "pass" ? following() : scan);
}

function undo() {
  if (state.undo.at(-1)?.by !== ratings.reviewer.ids[0]) return; // there is nothing, or it is a colleague's
  const { scan, before: { rating, note } } = state.undo.pop();
  ratings.set(scan, { rating, note });
  reveal(scan);
}

function setWide(wide) {
  document.querySelector("main").classList.toggle("wide", wide);
  $("wide").setAttribute("aria-pressed", wide);
  select(state.position);
}

function startSearch() {
  setWide(false); // a hidden field takes no focus, and the letters would rate scans
  $("search").focus();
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
  n: () => $("note").focus(), "/": startSearch, s: () => $("save").click(),
};

function leaveField(field, key) {
  const goOn = key === "enter" && state.failing && state.failing.scan === selected();
  const scan = goOn ? state.failing.next : selected();
  if (key === "escape" && field === $("search")) field.value = "";
  field.blur();
  arrange(scan);
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing || $("who").open) return;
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
// A click in a person's page or a page of change would give the keys to that page. Tab may.
let tabbing = false;
for (const type of ["keydown", "keyup"]) document.addEventListener(type, ({ key }) => { tabbing = type === "keydown" && key === "Tab"; });
window.onfocus = () => { tabbing = false; };
window.onblur = () => setTimeout(() => {
  if (!tabbing && document.activeElement === $("page")) $("detail").focus({ preventScroll: true });
});
$("scroller").onscroll = window.onresize = drawRows;
$("search").oninput = () => arrange(selected(), 0);
$("filter").onchange = () => {
  ratings.showsOthers ||= $("filter").value === "disputed";
  arrange(selected(), 0);
  if (byMouse) $("filter").blur();
};
$("note").oninput = () => {
  if (selected()) ratings.set(selected(), { note: $("note").value });
  reviewerBar.draw();
};
$("note").onblur = () => { state.failing = null; };
// The second half of a double click would rate the next scan.
$("pass").onclick = (event) => event.detail > 1 || keys.p();
$("fail").onclick = (event) => (event.detail > 1 ? $("note").focus() : keys.f());
$("wide").onclick = () => setWide(!document.querySelector("main.wide"));
window.onstorage = ({ key }) => {
  if (!key?.startsWith("mrseg-review")) return;
  ratings.recall(key);
  arrange();
};
window.onmessage = ({ source, data }) => source === $("page").contentWindow && reviewerBar.noteLesions(selected(), data.unsaved);

// "fail" is kept for what reviewers say.
const standing = (scan) => (scan.tone === "flagged" ? "flagged" : scan.status === "failed" ? "not segmented" : scan.status);
$("summary").textContent = [
  `${cohort.scans.length} scan${cohort.scans.length === 1 ? "" : "s"}`, ...tally(cohort.scans.map(standing)),
].join(" · ");
drawHead();
arrange();
