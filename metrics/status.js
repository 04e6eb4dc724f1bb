
// The status page: keeping up with the server, and drawing what it says.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const KEPT_SECONDS = 3600;
const FIGURE_SECONDS = 10;
const POINTS = 100;
const SHORTEST_SPAN = 5;

const $ = (selector, parent = document) => parent.querySelector(selector);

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
    if (name !== "time" && !report.levels.includes(name)) point[name] = sum(group, name);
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
  const recorded = Math.max(SHORTEST_SPAN, now - (samples[0]?.start ?? now));
  const span = Math.min(Number($("#span :checked").value), recorded);
  const points = pointsSince(now - span, Math.ceil(span / POINTS));
  const recent = samples.filter((sample) => sample.time > report.time - Math.min(FIGURE_SECONDS, report.uptime));
  const time = now - span * (1 - pointer);
  const present = recent.length && !lost ? merge(recent) : null;
  const pointed = points.find((point) => point.start <= time && time <= point.time + 0.01);
  for (const { card, spec, chart } of cards) {
    const pointing = pointer !== null && !spec.whole;
    const chosen = pointing ? pointed : spec.whole && present ? merge(points) : present;
    const [text, unit, tone] = chosen ? spec.figure(chosen, report) : ["–", ""];
    $("strong", card).textContent = text;
    $("strong", card).dataset.tone = tone ?? "";
    $(".unit", card).textContent = unit;
    $(".note", card).textContent = pointing ? `at ${clock(time)}` : chosen ? spec.note(chosen, report) : "";
    chart.draw(points, now - span, now, chosen, pointing);
  }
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
  const news = name === "Ready" ? report.problems[0]?.cause : name;
  document.title = `${news ? `${news} · ` : ""}duecache${report ? ` on ${report.host}` : ""}`;
  if (!report) return;
  const policy = report.partitions[0]?.policy;
  const facts = [report.host, policy && `policy ${policy}`, !lost && `up ${duration(report.uptime)}`, `version ${report.version}`];
  $("#about").textContent = facts.filter(Boolean).map((fact) => fact.replaceAll(" ", "\u00a0")).join(" · ");
  drawProblems();
  drawSteering();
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
  const chart = new (spec.chart ?? Chart)(card, spec, (share) => {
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
