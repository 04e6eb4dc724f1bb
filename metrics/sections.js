
// What stands above and below the cards: the diagnosis, steering, and the tables.

// Each row is a heading, the name of its value, and its colour when not 0.
const TOTALS = [
  ["Requests", "requests"],
  ["Served", "served"],
  ["Hits", "hits"],
  ["Dropped", "dropped"],
  ["Late", "late", "amber"],
  ["Failed", "failed", "red"],
  ["Rejected", "rejected", "amber"],
  ["Loads", "loads"],
  ["Adapter errors", "adapterErrors", "red"],
];
const PARTITION_COLUMNS = {
  Partition: (one) => one.number,
  Strategy: (one) => one.plan ?? one.policy,
  Requests: (one) => count(one.requests),
  Cost: (one) => cost(one.cost),
  Saving: (one) => percent(saving(one)),
  "On time": (one) => finePercent(onTime(one)),
  Waiting: (one) => count(one.waiting),
  Occupancy: (one) => percent(occupancy(one)),
};

// Each fact is a heading, a text and perhaps a colour.
function list(section, facts) {
  $(`${section} dl`).replaceChildren(
    ...facts.map(([heading, text, tone]) => {
      const entry = element("div", "");
      entry.append(element("dt", heading), element("dd", text, tone));
      return entry;
    }),
  );
}

function drawProblems() {
  const problems = lost ? [] : report.problems;
  const box = $("#problems");
  box.replaceChildren(
    ...problems.map(({ severity, cause, detail }) => {
      const line = element("p", ` ${detail}`, severity === "fault" ? "red" : "amber");
      line.prepend(element("strong", `${cause}.`));
      return line;
    }),
  );
  if (!problems.length && state()[0] === "Ready") box.append(element("p", "No problem has been seen in the last half minute.", "green"));
}

function drawSteering() {
  const { steering, partitions } = report;
  $("#steering").hidden = !steering;
  // Unless duecache loads for nginx, it knows nothing of deadlines or of the origin's speed.
  $("#cards").classList.toggle("watching", Boolean(steering) && (steering.observing || !report.totals.loadCalls));
  if (!steering) return;
  const { requests, read_ahead: ahead, origin_bytes: fetched, would_fetch_bytes: steered } = steering;
  const saved = 1 - steered / fetched;
  const verdict = fetched ? `: ${percent(Math.abs(saved))} ${saved < 0 ? "more" : "less"}` : "";
  $("#steering h2").textContent = steering.observing ? "Observing: nothing in nginx is changed" : "Steering nginx";
  $("#steering .headline").textContent = steering.observing
    ? `nginx fetched ${bytes(fetched)}. Steered at this capacity, it would have fetched ${bytes(steered)}${verdict}.`
    : `nginx has fetched ${bytes(fetched)} from the origin since the start.`;
  $("#steering .aside").hidden = !steering.observing;
  const all = requests.hit + requests.miss + requests.pass;
  list("#steering", [
    ["nginx's hits", percent(requests.hit / all)],
    ["Not cacheable", percent(requests.pass / all)],
    ["nginx's directory", bytes(steering.directory_bytes)],
    ["Capacity", bytes(sum(partitions, "capacity"))],
    ...Object.entries(Object.values(ahead).some(Boolean) ? ahead : {}).map(([result, n]) => [`Read ahead, ${result}`, count(n)]),
  ]);
}

function drawTables() {
  const { totals, costUnit, failures } = report;
  const whole = inBytes() ? bytes : count;
  list("#totals", [
    ...TOTALS.map(([heading, name, tone]) => [heading, count(totals[name]), totals[name] && tone]),
    ["Cost", whole(totals.cost)],
    ["LRU's cost", whole(totals.lruCost)],
  ]);
  $("#totals h2").textContent = `Since the start, with costs in ${COST_UNITS[costUnit]}`;
  const codes = Object.entries(failures).filter(([, n]) => n);
  $("#failures").hidden = !codes.length;
  list("#failures", codes.map(([code, n]) => [code, count(n), "red"]));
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
