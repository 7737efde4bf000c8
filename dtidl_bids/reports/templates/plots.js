// A strip of points for each metric, and the cohort's tract profiles.
const COLOURS = ["#2166ac", "#d35400", "#1e8449", "#8e44ad", "#b7950b", "#c0392b", "#566573"];
const scaled = (low, high, from, to) => (value) => from + (high > low ? (value - low) / (high - low) : 0.5) * (to - from);

function metricPlot([name, about, units]) {
  const scans = data.scans.filter((scan) => name in scan.metrics);
  const values = scans.map((scan) => scan.metrics[name]).sort((a, b) => a - b);
  const x = scaled(values[0], values.at(-1), 8, 252);
  const middle = x((values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2);
  const points = scans.map((scan, number) => {
    const flagged = scan.flagged.includes(name);
    // The golden ratio spreads points evenly and the same way every time.
    const place = { cx: x(scan.metrics[name]), cy: 6 + 30 * ((number * 0.618) % 1) };
    const dot = svg("circle", { ...place, r: flagged || scans.length < 100 ? 3.5 : 2, class: flagged ? "flagged" : "" });
    return svg("a", { href: reportOf(scan) }, svg("title", {}, `${scan.name}: ${rounded(scan.metrics[name])}`), dot);
  });
  const axis = [
    svg("path", { d: `M${middle} 1V42M4 42H256`, stroke: "#aab7b8", fill: "none" }),
    svg("text", { x: 4, y: 54 }, rounded(values[0])),
    svg("text", { x: 256, y: 54, "text-anchor": "end" }, rounded(values.at(-1))),
  ];
  const caption = html("figcaption", { title: name }, units ? `${about} (${units})` : about);
  return html("figure", {}, caption, svg("svg", { viewBox: "0 0 260 56" }, ...axis, ...points));
}

function profilePlot(tract, number, groups, low, high) {
  const y = scaled(low, high, 104, 6);
  const shapes = groups.flatMap((group, level) => {
    const mean = group.mean[number];
    const x = scaled(0, mean.length - 1, 30, 256);
    const edge = (side) =>
      mean.flatMap((value, node) => (value === null ? [] : [`${x(node)},${y(value + side * group.deviation[number][node])}`]));
    return [
      svg("polygon", { points: [...edge(1), ...edge(-1).reverse()].join(" "), fill: COLOURS[level], opacity: 0.16 }),
      svg("polyline", { points: edge(0).join(" "), stroke: COLOURS[level], "stroke-width": 1.6, fill: "none" }),
    ];
  });
  const axes = [
    svg("path", { d: "M30 6V104H256", stroke: "#aab7b8", fill: "none" }),
    ...[low, high].map((value) => svg("text", { x: 26, y: y(value) + 3, "text-anchor": "end" }, rounded(value / 1000))),
    svg("text", { x: 143, y: 116, "text-anchor": "middle" }, "nodes 0 to 99"),
  ];
  return html("figure", {}, html("figcaption", {}, tract), svg("svg", { viewBox: "0 0 260 120" }, ...axes, ...shapes));
}

function drawProfiles() {
  const groups = data.profiles.maps[$("#map").value][$("#split").value];
  const means = groups.flatMap((group) => group.mean.flat()).filter((value) => value !== null);
  const [low, high] = [Math.floor(Math.min(...means) / 100 - 0.5) * 100, Math.ceil(Math.max(...means) / 100 + 0.5) * 100];
  const key = (group, level) => html("span", { style: `color: ${COLOURS[level]}` }, `${group.level} (${group.count})`);
  $("#legend").replaceChildren(...groups.map(key));
  const plots = data.profiles.tracts.map((tract, number) => profilePlot(tract, number, groups, Math.max(low, 0), high));
  $("#profiles .grid").replaceChildren(...plots);
}

// After the table has been painted, so that a large cohort opens at once.
requestAnimationFrame(() => setTimeout(() => $("#metrics .grid").append(...data.plots.map(metricPlot))));
const maps = Object.keys(data.profiles.maps);
if (maps.length) {
  $("#map").append(...maps.map((name) => html("option", {}, name)));
  const splits = Object.keys(data.profiles.maps[maps[0]]).sort();
  $("#split").append(...splits.map((name) => html("option", { value: name }, name || "nothing")));
  for (const choice of [$("#map"), $("#split")]) choice.addEventListener("change", drawProfiles);
  drawProfiles();
}
