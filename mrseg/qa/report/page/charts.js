// The cohort's distributions. Users' text only ever enters the page as text nodes.

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function format(value, column) {
  if (value === null) return "";
  if (column?.key === "lesions") return `${Math.round(value)}`;
  return Math.abs(value) >= 10 ? value.toFixed(1) : value.toFixed(Math.abs(value) >= 0.1 ? 2 : 3);
}

// Draws one column's histogram into `parent`, and returns a function that marks a scan on it.
function drawChart(parent, column, position, scans) {
  const measured = scans.filter((scan) => scan.values[position] !== null);
  if (!measured.length) return () => {};
  const values = measured.map((scan) => scan.values[position]).sort((a, b) => a - b);
  const at = (share) => values[Math.round(share * (values.length - 1))];
  const median = (values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2;

  // Wild values go into the end bins, or they would squeeze all others into one.
  const reach = Math.max(5 * (at(0.75) - at(0.25)), 0.6 * Math.abs(median)) || 1;
  let low = Math.max(at(0), median - reach);
  let high = Math.min(at(1), median + reach);
  if (low === high) [low, high] = [low - reach / 10, high + reach / 10];
  const across = (value) => Math.min(1, Math.max(0, (value - low) / (high - low)));

  const count = values.length < 100 ? 20 : 40;
  const bins = Array.from({ length: count }, () => ({ all: 0, odd: 0 }));
  for (const scan of measured) {
    const bin = bins[Math.min(count - 1, Math.floor(across(scan.values[position]) * count))];
    bin.all += 1;
    bin.odd += scan.odd.includes(column.key);
  }
  const tallest = Math.max(...bins.map((bin) => bin.all));
  const svg = shape("svg", { viewBox: `0 0 ${count} 1`, preserveAspectRatio: "none", role: "img" });
  svg.setAttribute("aria-label", `Distribution of ${column.label}`);
  bins.forEach((bin, x) => {
    for (const [members, style] of [[bin.all, "all"], [bin.odd, "flagged"]]) {
      const height = Math.max(0.06, members / tallest); // one scan in thousands must show
      if (members) svg.append(shape("rect", { x, y: 1 - height, width: 0.88, height, class: style }));
    }
  });
  const marker = shape("line", { y1: 0, y2: 1.08 });
  svg.append(marker);

  const ends = [(at(0) < low ? "≤ " : "") + format(low, column), (at(1) > high ? "≥ " : "") + format(high, column)];
  parent.append(element("figure", { title: `${column.about} Median: ${format(median)}` },
    element("figcaption", {}, `${column.label} `, element("span", {}, column.unit)),
    svg,
    element("div", { className: "range" }, ...ends.map((end) => element("span", {}, end)))));

  return (scan) => {
    const value = scan?.values[position] ?? null;
    marker.style.display = value === null ? "none" : "";
    for (const end of ["x1", "x2"]) marker.setAttribute(end, across(value) * count);
  };
}
