
// The cards: what each one shows, and how that is worked out from a point or from totals.

const rate = (name) => (point) => point[name] / point.seconds;
const failing = (point) => failed(point) > 0.05 * answered(point); // A failed load costs nothing, and saves nothing.
const saving = (point) => (point.lruCost && !failing(point) ? 1 - point.cost / point.lruCost : NaN);
const failed = (point) => point.failed - point.cancelled;
const onTime = (point) => (point.served - point.late) / (point.served + failed(point));
const answered = (point) => point.served + point.dropped + point.failed;
const hitShare = (point) => (report.steering ? point.viewerHits / point.viewerRequests : point.hits / answered(point));
const hasSizes = (point) => !report.steering && point.requestedBytes > answered(point);
const costChange = (point, times) => (point.whatIf1 ? point[`whatIf${times}`] / point.whatIf1 - 1 : NaN);
const occupancy = (point) => point.used / point.capacity;
const planRate = (name) => (point) => (point.onFast + point.onPaper ? rate(name)(point) : NaN);
const fromZero = (least) => (_, high) => [0, roundUp(high) || least];
const sum = (rows, name) => rows.reduce((total, row) => total + row[name], 0);
const size = (value, report) => (report.partitions[0].inBytes ? bytes(value) : count(value));

function costRange(_, high) {
  const unit = inBytes() && high > 0 ? 1024 ** bytePower(high) : 1;
  return [0, unit * (roundUp(high / unit) || 1)];
}

function estimate(oneIn) {
  if (!oneIn) return "Turned off";
  return oneIn > 1 ? `An estimate, from 1 key in ${count(oneIn)}` : "An estimate, from every key";
}

function planFigure(point, report) {
  if (point.onFast && point.onPaper) return ["both", `paper in ${point.onPaper} of ${point.onFast + point.onPaper}`];
  if (point.onFast || point.onPaper) return point.onFast ? ["fast", "the usual one"] : ["paper", "the fallback", "violet"];
  return [report.partitions[0]?.policy ?? "–", ""];
}

// `figure` gives the large text, its unit and its colour. A `whole` card is about all of the time shown.
const CARDS = {
  hits: {
    title: "Hits",
    figure: (point) => [percent(hitShare(point)), "of requests"],
    note: (point) => (report.steering ? "As nginx logged them" : hasSizes(point) ? `${bytes(rate("hitBytes")(point))} a second from the cache` : "Served without a load"),
    lines: [
      { label: "by requests", tone: "green", read: hitShare },
      { label: "by bytes", tone: "blue", read: (point) => (hasSizes(point) ? point.hitBytes / point.requestedBytes : NaN) },
    ],
    format: percent,
    range: () => [0, 1],
  },
  ontime: {
    title: "Served on time",
    figure: (point) => [finePercent(onTime(point)), "", onTime(point) < 0.95 ? "red" : onTime(point) < 0.99 ? "amber" : ""],
    note: (point) => `${count(point.late)} late, ${count(failed(point))} failed`,
    lines: [{ label: "on time", tone: "green", read: onTime }],
    format: finePercent,
    range: (low) => [Math.max(0, 1 - roundUp(Math.max(0.01, 1 - low))), 1],
  },
  origin: {
    title: "Origin",
    figure: (point) => [duration(point.latency || NaN), "to answer"],
    note(point) {
      if (!point.throughput) return "No load has been timed";
      return `${bytes(rate("loadedBytes")(point))}/s in all, ${bytes(point.throughput)}/s a load`;
    },
    lines: [
      { label: "to answer", tone: "blue", read: (point) => point.latency || NaN },
      { label: "whole load", tone: "grey", read: (point) => (point.loadSeconds || NaN) / point.loadCalls, reference: true },
    ],
    format: duration,
  },
  requests: {
    title: "Requests",
    figure: (point) => [amount(rate("requests")(point)), "a second"],
    note: (point) => `${count(point.dropped)} ${report.steering ? "not kept" : "dropped"}, ${count(point.rejected)} rejected`,
    lines: [
      { label: "taken", tone: "blue", read: rate("requests") },
      { label: "failed", tone: "red", read: (point) => failed(point) / point.seconds },
      { label: "rejected", tone: "amber", read: rate("rejected"), reference: true },
    ],
  },
  cost: {
    title: "Cost",
    figure: (point) => [cost(rate("cost")(point)), costEachSecond()],
    note: (point, report) => (report.costUnit === "loads" ? "Each load costs 1" : `For ${amount(rate("loads")(point))} loads a second`),
    lines: [
      { label: "paid", tone: "blue", read: rate("cost") },
      { label: "LRU would pay", tone: "grey", read: rate("lruCost"), reference: true },
    ],
    format: cost,
    range: costRange,
  },
  saving: {
    title: "Saving against LRU",
    figure: (point) => [percent(saving(point)), "", saving(point) < -0.005 ? "amber" : ""],
    note: (point, report) => (failing(point) ? "Not comparable while requests fail" : `${percent(saving(report.totals))} since the start`),
    lines: [{ label: "cost saved", tone: "green", read: saving }],
    format: percent,
    range: (low, high) => [Math.max(-1, Math.min(0, Math.floor(low * 10) / 10)), Math.max(0.1, Math.ceil(high * 10) / 10)],
  },
  whatif: {
    title: "Cost a second at other capacities",
    chart: Curve,
    whole: true,
    figure: (point) => [change(costChange(point, 2)), "at twice the capacity"],
    note: (_, report) => estimate(report.whatIfOneIn),
    stops: [0.5, 1, 2, 4].map((times) => ({
      read: (point) => (report.whatIfOneIn && point["whatIf0.5"] ? rate(`whatIf${times}`)(point) : NaN),
      label: (point) => (report.partitions.length ? size(times * point.capacity, report) : ""),
      key: (point) => (times === 1 ? "now" : change(costChange(point, times))),
    })),
    format: cost,
    range: costRange,
  },
  optimum: {
    title: "Cost over the best possible",
    figure: (point) => [multiple(point.ratio || NaN), point.ratio > 1.01 ? `no policy saves over ${percent(1 - 1 / point.ratio)}` : ""],
    note: (point, report) => (report.optimumOneIn && !point.ratio ? "Waiting for enough requests" : estimate(report.optimumOneIn)),
    lines: [{ label: "cost / lower bound", tone: "violet", read: (point) => point.ratio || NaN }],
    format: multiple,
    range: (_, high) => [1, 1 + (roundUp(Math.max(0.2, high - 1)) || 1)],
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
  plan: {
    title: "Strategy in use",
    figure: planFigure,
    note(point, report) {
      if (!report.partitions.length) return "";
      if (!(point.onFast + point.onPaper)) return "Only guarded changes strategy";
      const switches = `${count(report.totals.switches)} ${report.totals.switches === 1 ? "switch" : "switches"}`;
      return `${switches}; shaded during a fallback`;
    },
    lines: [
      { label: "fast's cost", tone: "blue", read: planRate("fastCost") },
      { label: "paper's cost", tone: "violet", read: planRate("paperCost") },
    ],
    shade: (point) => point.onPaper > 0,
    format: cost,
    range: costRange,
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
