
// The status page: what each card shows, and keeping up with the server.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const KEPT_SECONDS = 3600;
const FIGURE_SECONDS = 10;
const POINTS = 100;
const LEVELS = ["waiting", "loading", "used", "capacity", "onFast", "onPaper"];

const $ = (selector, parent = document) => parent.querySelector(selector);

// Writing numbers. Whatever cannot be known, such as a share of no requests, is a dash.

const known = (write) => (value) => (Number.isFinite(value) ? write(value).replace("-", "−") : "–");
const numbers = (options) => known(new Intl.NumberFormat("en", options).format);
const compact = numbers({ notation: "compact", maximumSignificantDigits: 3 });
const scientific = numbers({ notation: "scientific", maximumSignificantDigits: 2 });
const whole = numbers({ maximumFractionDigits: 0 });
const amount = (value) => (value >= 1e15 || (value > 0 && value < 1e-3) ? scientific : compact)(value);
const count = (value) => (value < 1e7 ? whole : amount)(value);
// Neither is rounded up to 100%.
const percent = known((share) => `${whole(Math.round(100 * (share < 1 ? Math.min(share, 0.99) : share)) + 0)}%`);
const finePercent = known((share) => `${Math.floor(share * 1e4 + 1e-7) / 100}%`);
const bytes = known((value) => {
  const power = Math.max(0, Math.floor(Math.log2(value) / 10));
  return `${Number((value / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
});

function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${seconds < 10 ? Number(seconds.toFixed(1)) : Math.floor(seconds)} s`;
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  return days ? `${days} d ${hours} h` : hours ? `${hours} h ${minutes} min` : `${minutes} min`;
}

// What is worked out from a point, or from totals.

const rate = (name) => (point) => point[name] / point.seconds;
const saving = (point) => (point.lruCost ? 1 - point.cost / point.lruCost : NaN);
const onTime = (point) => (point.served - point.late) / (point.served + point.failed);
const occupancy = (point) => point.used / point.capacity;
const planRate = (name) => (point) => (point.onFast + point.onPaper ? rate(name)(point) : NaN);
const fromZero = (least) => (_, high) => [0, roundUp(high) || least];
const sum = (rows, name) => rows.reduce((total, row) => total + row[name], 0);
const size = (value, report) => (report.partitions[0].inBytes ? bytes(value) : count(value));

function planFigure(point, report) {
  if (point.onFast && point.onPaper) return ["both", `paper in ${point.onPaper} of ${point.onFast + point.onPaper}`];
  if (point.onFast || point.onPaper) return point.onFast ? ["fast", ""] : ["paper", "", "violet"];
  return [report.partitions[0]?.policy ?? "–", ""];
}

// `figure` gives the large text, its unit and its colour.
const CARDS = {
  cost: {
    title: "Cost rate",
    figure: (point) => [amount(rate("cost")(point)), "a second"],
    note: (point) => `${amount(rate("loads")(point))} loads a second`,
    lines: [
      { label: "paid", tone: "blue", read: rate("cost") },
      { label: "LRU would pay", tone: "grey", read: rate("lruCost"), reference: true },
    ],
  },
  saving: {
    title: "Saving against LRU",
    figure: (point) => [percent(saving(point)), "", saving(point) < -0.005 ? "amber" : ""],
    note: (_, report) => `${percent(saving(report.totals))} since the start`,
    lines: [{ label: "cost saved", tone: "green", read: saving }],
    format: percent,
    range: (low, high) => [Math.max(-1, Math.min(0, Math.floor(low * 10) / 10)), Math.max(0.1, Math.ceil(high * 10) / 10)],
  },
  ontime: {
    title: "Served on time",
    figure: (point) => [finePercent(onTime(point)), "", onTime(point) < 0.95 ? "red" : onTime(point) < 0.99 ? "amber" : ""],
    note: (point) => `${count(point.late)} late, ${count(point.failed)} failed`,
    lines: [{ label: "on time", tone: "green", read: onTime }],
    format: finePercent,
    range: (low) => [Math.max(0, 1 - roundUp(Math.max(0.01, 1 - low))), 1],
  },
  plan: {
    title: "Plan followed",
    figure: planFigure,
    note(point, report) {
      if (!report.partitions.length) return "";
      if (!(point.onFast + point.onPaper)) return "Only guarded chooses between plans";
      return `${count(report.totals.switches)} ${report.totals.switches === 1 ? "switch" : "switches"}; shaded while on paper`;
    },
    lines: [
      { label: "fast's cost", tone: "blue", read: planRate("fastCost") },
      { label: "paper's cost", tone: "violet", read: planRate("paperCost") },
    ],
    shade: (point) => point.onPaper > 0,
  },
  requests: {
    title: "Requests",
    figure: (point) => [amount(rate("requests")(point)), "a second"],
    note: (point) => `${count(point.dropped)} dropped, ${count(point.rejected)} rejected`,
    lines: [
      { label: "taken", tone: "blue", read: rate("requests") },
      { label: "rejected", tone: "red", read: rate("rejected"), reference: true },
    ],
  },
  waiting: {
    title: "Waiting requests",
    figure: (point) => [count(point.waiting), ""],
    note(_, report) {
      const leads = report.partitions.map((one) => one.lead);
      return leads.length ? `Loads start ${duration(Math.max(...leads))} before a deadline` : "";
    },
    lines: [
      { label: "waiting", tone: "amber", read: (point) => point.waiting },
      { label: "loads in flight", tone: "grey", read: (point) => point.loading, reference: true },
    ],
    range: fromZero(2),
  },
  occupancy: {
    title: "Occupancy",
    figure: (point) => [percent(occupancy(point)), ""],
    note(point, report) {
      if (!report.partitions.length) return "";
      const unit = report.partitions[0].inBytes ? "" : " objects";
      const pinned = sum(report.partitions, "pinned");
      return `${size(point.used, report)} of ${size(point.capacity, report)}${unit}${pinned ? `, ${count(pinned)} pinned` : ""}`;
    },
    lines: [{ label: "of the capacity", tone: "violet", read: occupancy }],
    format: percent,
    range: () => [0, 1],
  },
  cpu: {
    title: "Processor",
    figure: (point) => [percent(rate("cpu")(point)), "of one core", rate("cpu")(point) > 0.9 ? "amber" : ""],
    note: (_, report) => `Open connections: ${count(sum(report.partitions, "connections"))}`,
    lines: [{ label: "busy", tone: "blue", read: rate("cpu") }],
    format: percent,
    range: (_, high) => [0, high > 1.05 ? roundUp(high) : 1],
  },
};

// Each row is a heading, the name or function that gives its value, and its colour when not 0.
const TOTALS = [
  ["Requests", "requests"],
  ["Served", "served"],
  ["Dropped", "dropped"],
  ["Late", "late", "amber"],
  ["Failed", "failed", "red"],
  ["Rejected", "rejected", "amber"],
  ["Loads", "loads"],
  ["Adapter errors", "adapterErrors", "red"],
  ["Cost", "cost"],
  ["LRU's cost", "lruCost"],
];
const PARTITION_COLUMNS = {
  Partition: (one) => one.number,
  Plan: (one) => one.plan ?? one.policy,
  Requests: (one) => count(one.requests),
  Cost: (one) => amount(one.cost),
  Saving: (one) => percent(saving(one)),
  "On time": (one) => finePercent(onTime(one)),
  Waiting: (one) => count(one.waiting),
  Occupancy: (one) => percent(occupancy(one)),
};

// The samples outlive the server: after a restart the charts go on, with a gap.
let samples = [];
let report = null;
let heardAt = 0;
let lost = false;
let pointer = null;

// Several samples as one point: counts add up, and levels are the last one's.
function merge(group) {
  const point = { ...group.at(-1), start: group[0].start };
  for (const name of report.columns) {
    if (name !== "time" && !LEVELS.includes(name)) point[name] = sum(group, name);
  }
  return point;
}

// Groups are aligned to the clock, so that a point keeps its value as it moves left.
function pointsSince(from, step) {
  const groups = [];
  let last = null;
  for (const sample of samples.filter((one) => one.time > from)) {
    const together = last && adjoins(last, sample) && Math.floor(sample.time / step) === Math.floor(last.time / step);
    if (!together) groups.push([]);
    groups.at(-1).push((last = sample));
  }
  return groups.map(merge);
}

function drawCards() {
  const now = report.time + (lost ? (performance.now() - heardAt) / 1000 : 0);
  const span = Number($("#span :checked").value);
  const points = pointsSince(now - span, span / POINTS);
  const recent = samples.filter((sample) => sample.time > report.time - Math.min(FIGURE_SECONDS, report.uptime));
  const time = now - span * (1 - pointer);
  const pointing = pointer !== null;
  const present = recent.length && !lost ? merge(recent) : null;
  const chosen = pointing ? points.find((point) => point.start <= time && time <= point.time + 0.01) : present;
  for (const { card, spec, chart } of cards) {
    const [text, unit, tone] = chosen ? spec.figure(chosen, report) : ["–", ""];
    $("strong", card).textContent = text;
    $("strong", card).dataset.tone = tone ?? "";
    $(".unit", card).textContent = unit;
    $(".note", card).textContent = pointing ? `at ${clock(time)}` : chosen ? spec.note(chosen, report) : "";
    chart.draw(points, now - span, now, chosen, pointing);
  }
}

function drawTables() {
  $("#totals dl").replaceChildren(
    ...TOTALS.map(([heading, name, tone]) => {
      const entry = element("div", "");
      entry.append(element("dt", heading), element("dd", count(report.totals[name]), report.totals[name] && tone));
      return entry;
    }),
  );
  const numbered = report.partitions.filter((one) => one.number !== null).sort((a, b) => a.number - b.number);
  $("#partitions").hidden = !numbered.length;
  $("#partitions tbody").replaceChildren(
    ...numbered.map((one) => {
      const row = element("tr", "");
      row.append(...Object.values(PARTITION_COLUMNS).map((read) => element("td", read(one))));
      return row;
    }),
  );
}

function state() {
  if (lost) {
    const since = report ? ` since ${clock(report.time)}` : "";
    return ["No answer", "red", `The server has not answered${since}. This page will carry on when it does.`];
  }
  if (!report.ready) return ["Not ready", "amber", "The cache is starting or stopping, and takes no requests."];
  if (!report.partitions.length) return ["Standby", "blue", "This worker owns no partition. It takes one over when an owner fails."];
  return ["Ready", "green", ""];
}

function draw() {
  const [name, tone, notice] = state();
  // Screen readers announce these two, so they are written only when they change.
  for (const [part, text] of [[$("#state"), name], [$("#notice"), notice]]) {
    if (part.textContent !== text) part.textContent = text;
    part.dataset.tone = tone;
    part.hidden = !text;
  }
  document.body.classList.toggle("stale", lost);
  document.title = `${name === "Ready" ? "" : `${name} · `}duecache${report ? ` on ${report.host}` : ""}`;
  if (!report) return;
  const policy = report.partitions[0]?.policy;
  const facts = [report.host, policy && `policy ${policy}`, !lost && `up ${duration(report.uptime)}`, `version ${report.version}`];
  $("#about").textContent = facts.filter(Boolean).map((fact) => fact.replaceAll(" ", "\u00a0")).join(" · ");
  drawCards();
  drawTables();
}

function take(news) {
  if (report && news.version !== report.version) location.reload();
  const fresh = news.samples.map((row) => Object.fromEntries(news.columns.map((name, i) => [name, row[i]])));
  for (const sample of fresh) sample.start = sample.time - sample.seconds;
  const until = fresh[0]?.time ?? news.time; // A new server's clock may be behind the old one's.
  samples = [...samples.filter((sample) => sample.time > news.time - KEPT_SECONDS && sample.time < until), ...fresh];
  report = news;
  heardAt = performance.now();
}

async function poll() {
  try {
    const answer = await fetch(`status.json?after=${report?.cursor ?? ""}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok) throw new Error(answer.statusText);
    take(await answer.json());
    lost = false;
  } catch {
    lost = true;
  }
  setTimeout(poll, POLL_MS);
  draw();
}

const cards = Object.entries(CARDS).map(([id, own]) => {
  const spec = { format: amount, range: fromZero(1), ...own };
  const card = $("#card").content.firstElementChild.cloneNode(true);
  card.id = id;
  $("h2", card).textContent = spec.title;
  $("#cards").append(card);
  const chart = new Chart(card, spec, (share) => {
    pointer = share;
    if (report) drawCards();
  });
  return { card, spec, chart };
});
$("#partitions thead tr").append(...Object.keys(PARTITION_COLUMNS).map((heading) => element("th", heading)));

// The span is kept in the address, so that a reload or a bookmark shows the same.
for (const choice of document.querySelectorAll("#span input")) {
  if (location.hash === `#${choice.value}`) choice.checked = true;
  choice.addEventListener("change", () => {
    history.replaceState(null, "", `#${choice.value}`);
    if (report) drawCards();
  });
}
poll();
