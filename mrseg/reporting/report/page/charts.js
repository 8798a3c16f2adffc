// The cohort's distributions.

const BINS = 10; // few enough that each is wide enough to click

// Draws a histogram with a button for each outlier, and returns a function that marks a scan on it.
function drawChart(parent, chart, scans, { selected, reveal }) {
  const valueOf = (scan) => chart.values[scan.rank];
  const measured = scans.filter((scan) => valueOf(scan) !== null);
  const sorted = new Float64Array(measured.map(valueOf)).sort();
  const at = (share) => sorted[Math.round(share * (sorted.length - 1))];

  // Wild values go into the end bins, or they would squeeze all others into one.
  const reach = Math.max(5 * (at(0.75) - at(0.25)), 0.6 * Math.abs(at(0.5))) || 1;
  let low = Math.max(at(0), at(0.5) - reach);
  let high = Math.min(at(1), at(0.5) + reach);
  if (low === high) [low, high] = [low - reach / 10, high + reach / 10];
  const across = (scan) => Math.min(1, Math.max(0, (valueOf(scan) - low) / (high - low)));

  const bins = Array.from({ length: BINS }, () => []);
  for (const scan of measured) bins[Math.min(BINS - 1, Math.floor(across(scan) * BINS))].push(scan);
  const tallest = Math.max(...bins.map((bin) => bin.length));
  // Where several scans lie together, each click goes to the next.
  const button = (members, properties) => element("button", {
    ...properties,
    title: members.slice(0, 8).map((scan) => `${scan.id}: ${format(valueOf(scan))} ${chart.unit}`).join("\n"),
    onclick: () => {
      members.sort((a, b) => valueOf(a) - valueOf(b));
      reveal(members[(members.indexOf(selected()) + 1) % members.length]);
    },
  });
  const odd = new Set(chart.odd);
  const cells = bins.map((bin) => {
    const outliers = bin.filter((scan) => odd.has(scan.rank));
    const height = Math.max(8, (100 * bin.length) / tallest); // one scan in thousands must show
    return element("div", {},
      bin.length ? button(bin, { className: "bin", style: `--height:${height}%`, tabIndex: -1 }) : "",
      outliers.length ? button(outliers, { className: "outlier", textContent: outliers.length > 1 ? outliers.length : "" }) : "");
  });
  const marker = element("i");
  const ends = [(at(0) < low ? "≤ " : "") + format(low), (at(1) > high ? "≥ " : "") + format(high)];
  parent.append(element("figure", {},
    element("figcaption", { title: `${chart.label}. Median: ${format(at(0.5))} ${chart.unit}` }, chart.label),
    element("div", { className: "plot" }, ...cells, marker),
    element("div", { className: "range" }, ...[ends[0], chart.unit, ends[1]].map((text) => element("span", {}, text)))));

  return (scan) => {
    marker.hidden = !scan || valueOf(scan) === null;
    if (!marker.hidden) marker.style.left = `${100 * across(scan)}%`;
  };
}
