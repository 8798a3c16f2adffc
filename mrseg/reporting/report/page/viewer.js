// The selected scan's pictures. The view, the zoom and the overlay's switch carry over to the next scan.

const LAYERS = ["scan", "labels"];
const CLOSEST = 12;
// A file's name need not be UTF-8, which decodeURIComponent would refuse.
const readable = (address) => new URLSearchParams(`name=${address}`).get("name");

class Viewer {
  constructor(cohort) {
    Object.assign(this, { cohort, wanted: "", overlay: true, scale: 1, x: 0, y: 0 });
    const frame = $("pictures");
    const share = (event, box = frame.getBoundingClientRect()) =>
      [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    let press = null; // where the pointer went down, and where it last was
    frame.onpointerdown = (event) => {
      if (event.button) return;
      press = { first: event, last: event, dragged: false };
      frame.setPointerCapture(event.pointerId);
    };
    frame.onpointermove = (event) => {
      if (!press) return;
      const [[x, y], [lastX, lastY]] = [share(event), share(press.last)];
      this.pan(x - lastX, y - lastY);
      press.dragged ||= Math.hypot(event.clientX - press.first.clientX, event.clientY - press.first.clientY) > 4;
      press.last = event;
    };
    frame.onpointerup = () => press && !press.dragged && this.toggle();
    frame.onlostpointercapture = () => { press = null; };
    frame.ondblclick = (event) => this.zoom(2, ...share(event));
    frame.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(2 ** (-event.deltaY / (event.deltaMode ? 8 : 300)), ...share(event));
    }, { passive: false });
    $("toggle").onclick = () => this.toggle();
    for (const [id, factor] of [["closer", 1.5], ["further", 1 / 1.5], ["fit", 0]]) $(id).onclick = () => this.zoom(factor);
  }

  // Places and distances are shares of the frame, so they hold when the window changes.
  zoom(factor, x = 0.5, y = 0.5) {
    const before = this.scale;
    this.scale = Math.min(CLOSEST, Math.max(1, before * factor));
    this.pan((this.x - x) * (this.scale / before - 1), (this.y - y) * (this.scale / before - 1));
  }

  pan(right, down) {
    [this.x, this.y] = [this.x + right, this.y + down].map((offset) => Math.min(0, Math.max(1 - this.scale, offset)));
    $("pictures").style.setProperty("--zoom", `translate(${100 * this.x}%, ${100 * this.y}%) scale(${this.scale})`);
  }

  nudge(arrow) {
    this.pan(...{ arrowleft: [0.2, 0], arrowright: [-0.2, 0], arrowup: [0, 0.2], arrowdown: [0, -0.2] }[arrow]);
  }

  toggle(on = !this.overlay) {
    this.overlay = on;
    $("labels").hidden = !on || $("scan").hidden;
    $("toggle").setAttribute("aria-pressed", on);
  }

  viewsOf(scan) {
    return scan ? [...scan.views, ...scan.pages.map(([title]) => title)] : [];
  }

  viewOf(scan) {
    return this.viewsOf(scan).includes(this.wanted) ? this.wanted : "";
  }

  choose(view) {
    this.wanted = view;
    this.zoom(0);
    this.show(this.scan, this.showsOthers);
  }

  nextView() {
    const views = this.viewsOf(this.scan);
    this.choose(views[views.indexOf(this.viewOf(this.scan)) + 1] ?? "");
  }

  // The query keeps a browser from showing its copy of an earlier result's picture.
  address(scan, layer) {
    const view = this.viewOf(scan);
    return scan?.views.includes(view) ? `${[scan.picture, view, layer].filter(Boolean).join("_")}.jpg?${scan.result}` : "";
  }

  preload(scan) {
    if (this.address(scan, "scan")) for (const layer of LAYERS) new Image().src = this.address(scan, layer);
  }

  show(scan, showsOthers) {
    const [view, views] = [this.viewOf(scan), this.viewsOf(scan)];
    const isShown = this.scan === scan && this.view === view && this.showsOthers === showsOthers;
    Object.assign(this, { scan, view, showsOthers });
    if (isShown) return; // to load a page again would lose the reader's place in it
    const [, page] = scan?.pages.find(([title]) => title === view) ?? [];
    $("views").replaceChildren(...(views.some(Boolean) ? views : []).map((name) => {
      const button = element("button", { onclick: () => this.choose(name) }, name.replace("-", " ") || "tissues");
      button.setAttribute("aria-pressed", name === view);
      return button;
    }));
    this.showPictures(scan);
    this.showPage(scan, page);
    $("legend").replaceChildren(...(this.address(scan, "scan") ? this.legend(scan, view) : []));
    this.listStructures(scan && !page && (view === "structures" || !views.includes("structures")) ? scan : null);
  }

  showPage(scan, page) {
    const src = page && `${page}?${scan.result}${this.showsOthers ? "" : "#without-ratings"}`;
    const frame = element("iframe", { id: "page", title: this.view, ...(page ? { src } : { hidden: true }) });
    $("page").replaceWith(frame);
    $("pictures").hidden = $("picture-tools").hidden = Boolean(page);
    if (!page) return;
    // A frame does not tell that its file is missing, but a preload does.
    const probe = element("link", { rel: "preload", as: "fetch", href: src, onload: () => probe.remove() });
    probe.onerror = () => {
      probe.remove();
      if (!frame.isConnected) return;
      [frame.hidden, $("pictures").hidden] = [true, false];
      $("blank").textContent = `${readable(page)} is missing. Keep this page in the folder of results, and send that folder whole.`;
    };
    document.head.append(probe);
  }

  // New elements, so that the last scan's picture never stands under this scan's name.
  showPictures(scan) {
    const pictured = Boolean(this.address(scan, "scan"));
    $("blank").textContent = !scan || pictured ? "" : scan.classes.length ? "No picture" : "No result";
    for (const layer of LAYERS) {
      const image = element("img", { id: layer, alt: $(layer).alt, hidden: !pictured });
      image.onerror = () => {
        if (!image.isConnected) return;
        image.style.visibility = "hidden";
        $("blank").textContent = "The picture is missing. Keep the report_files folder beside this page.";
      };
      if (pictured) image.src = this.address(scan, layer);
      $(layer).replaceWith(image);
    }
    this.toggle(this.overlay);
  }

  legend(scan, view) {
    const key = (name, color, className = "") =>
      element("span", {}, element("i", { className, style: `background:${color}` }), name);
    if (view) return Object.entries(this.cohort.outlines[view] ?? {}).map(([name, color]) => key(name, color, "line"));
    return [
      ...scan.classes.map(([name, color]) => key(name, color)),
      scan.excludes ? key("excluded", this.cohort.excluded) : "",
      key("mask", this.cohort.edge, "line"),
      scan.outlined ? key("intracranial", this.cohort.intracranial, "line") : "",
    ];
  }

  listStructures(scan) {
    const volumeOf = (key) => scan?.values[this.cohort.columns.findIndex((column) => column.key === key)] ?? null;
    const cells = this.cohort.structures.flatMap(({ kind, names, colors }) => {
      const keys = names.map((name) => `structure:${name}`);
      if (keys.every((key) => volumeOf(key) === null)) return [];
      const style = colors.length ? `background:linear-gradient(90deg, ${colors[0]} 50%, ${colors.at(-1)} 50%)` : "";
      return [element("span", { title: kind.endsWith("†") ? this.cohort.weak : "" }, element("i", { style }), kind), ...keys.map((key) => element("span", {
        className: `number ${scan.odd.includes(key) ? "flagged" : ""}`,
        style: keys.length > 1 ? "" : "grid-column:span 2; text-align:center",
      }, format(volumeOf(key))))];
    });
    const headings = ["mL", "left", "right"].map((text, place) =>
      element("span", { className: `heading ${place ? "number" : ""}` }, text));
    $("structures").replaceChildren(...headings, ...cells);
    $("structures").hidden = !cells.length;
  }
}
