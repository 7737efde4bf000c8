// The table of scans: sorting, filtering, rating and export.
const STORE = `dtidl-bids ratings ${data.ratingsVersion} ${location.pathname} ${data.dataset}`;
const SEVERITY = ["error", "fail", "check", "missing", "pass"];
const columns = [
  { heading: "scan", value: (scan) => scan.name },
  { heading: "status", value: (scan) => SEVERITY.indexOf(scan.status) },
  ...data.columns.map(([name, heading]) => ({ heading, title: name, value: (scan) => scan.metrics[name] })),
  { heading: "rating", value: (scan) => scan.review.rating },
  { heading: "comment", value: (scan) => scan.review.comment },
];
let shown = [];
let current = null;

function stored() {
  try {
    return JSON.parse(localStorage.getItem(STORE)) ?? {};
  } catch {
    return {};
  }
}

function review(scan, change) {
  scan.review = { ...scan.review, ...change, rated_at: new Date().toISOString() };
  try {
    localStorage.setItem(STORE, JSON.stringify({ ...stored(), [scan.name]: scan.review }));
  } catch {
    $("#unsaved").hidden = false;
  }
  scan.ratingCell.textContent = scan.ratingCell.className = scan.review.rating;
  tally();
}

function buildRow(scan) {
  scan.ratingCell = html("td", { class: scan.review.rating }, scan.review.rating);
  scan.commentBox = html("input", { value: scan.review.comment, "aria-label": `Comment on ${scan.name}` });
  scan.commentBox.addEventListener("input", () => review(scan, { comment: scan.commentBox.value }));
  const title = scan.status === "missing" ? scan.name : html("a", { href: reportOf(scan) }, scan.name);
  const number = ([name]) =>
    html("td", { class: scan.flagged.includes(name) ? "number flagged" : "number" }, rounded(scan.metrics[name]));
  scan.row = html(
    "tr",
    {},
    html("td", {}, scan.thumbnail ? html("img", { src: scan.thumbnail, alt: "Colour FA", loading: "lazy" }) : ""),
    html("td", {}, title, ...scan.reasons.map((reason) => html("div", { class: "reasons" }, reason))),
    html("td", {}, html("b", { class: `badge ${scan.status}` }, scan.status)),
    ...data.columns.map(number),
    scan.ratingCell,
    html("td", {}, scan.commentBox),
  );
  scan.row.addEventListener("click", () => select(scan));
}

function select(scan) {
  current?.row.classList.remove("current");
  current = scan;
  current?.row.classList.add("current");
}

function move(step) {
  select(shown[shown.indexOf(current) + step] ?? current);
  current.row.scrollIntoView({ block: "nearest" });
}

function tally() {
  const rated = data.scans.filter((scan) => scan.review.rating).length;
  $("#tally").textContent = `${shown.length} of ${data.scans.length} shown, ${rated} rated`;
}

function refresh() {
  const words = $("#filter").value.toLowerCase().split(/\s+/);
  const kind = $("#show").value;
  shown = data.scans.filter((scan) => {
    const fits = { all: true, flagged: scan.status !== "pass", unrated: !scan.review.rating }[kind];
    const facts = [scan.name, scan.status, scan.review.comment, ...scan.reasons, ...Object.values(scan.participant)];
    const text = facts.join(" ").toLowerCase();
    return (fits ?? scan.review.rating === kind) && words.every((word) => text.includes(word));
  });
  $("#scans tbody").replaceChildren(...shown.map((scan) => scan.row));
  if (!shown.includes(current)) select(shown[0]);
  tally();
}

function sortBy(column, cell) {
  const sign = cell.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of cell.parentNode.children) other.removeAttribute("aria-sort");
  cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  data.scans.sort((first, second) => {
    const [a, b] = [column.value(first), column.value(second)];
    // Scans without the value go last either way.
    if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
    return sign * ((a > b) - (a < b));
  });
  select(undefined);
  refresh();
}

function asCell(text) {
  // A leading apostrophe keeps a spreadsheet from running the text as a formula.
  const inert = text.replace(/\s+/g, " ").trim().replace(/^(?='*[=+\-@])/, "'");
  return inert.includes('"') ? `"${inert.replaceAll('"', '""')}"` : inert;
}

function exportRatings() {
  const rows = data.scans
    .filter(({ review }) => review.rating || review.comment)
    .map(({ name, review }) => [name, review.rating, review.comment, review.rated_at, data.ratingsVersion]);
  const lines = [["scan", "rating", "comment", "rated_at", "format_version"], ...rows];
  const text = lines.map((cells) => `${cells.map(asCell).join("\t")}\n`).join("");
  const file = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  html("a", { href: file, download: "group_ratings.tsv" }).click();
}

const KEYS = {
  j: () => move(1),
  k: () => move(-1),
  a: () => (review(current, { rating: "accept" }), move(1)),
  r: () => (review(current, { rating: "reject" }), move(1)),
  u: () => review(current, { rating: "" }),
  c: () => current.commentBox.focus(),
  o: () => current.status !== "missing" && open(reportOf(current)),
};

document.addEventListener("keydown", (event) => {
  if (event.target.matches("input")) {
    if (event.key === "Enter" || event.key === "Escape") event.target.blur();
  } else if (current && Object.hasOwn(KEYS, event.key) && !(event.ctrlKey || event.metaKey || event.altKey)) {
    event.preventDefault();
    KEYS[event.key]();
  }
});

const kept = stored();
for (const scan of data.scans) {
  // Of this browser's rating and the one read from the file, the later holds.
  if (kept[scan.name] && !(Date.parse(kept[scan.name].rated_at) <= Date.parse(scan.review.rated_at))) {
    scan.review = kept[scan.name];
  }
  buildRow(scan);
}
$("#scans thead tr").append(html("th"));
for (const column of columns) {
  const cell = html("th", {}, html("button", { title: column.title ?? "" }, column.heading));
  cell.addEventListener("click", () => sortBy(column, cell));
  $("#scans thead tr").append(cell);
}
$("#filter").addEventListener("input", refresh);
$("#show").addEventListener("change", refresh);
$("#export").addEventListener("click", exportRatings);
refresh();
