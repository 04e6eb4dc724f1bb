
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
const bytePower = (value) => Math.min(6, Math.max(0, Math.floor(Math.log2(value) / 10)));
const bytes = known((value) => {
  const power = bytePower(value);
  return `${Number((value / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
});

const multiple = known((value) => `${value < 10 ? value.toFixed(2) : compact(value)}×`);
const change = known((share) => (share >= 0.005 ? "+" : "") + percent(share));

// A cost is in the unit that the server has found its loads to be weighed in.
const COST_UNITS = { loads: "loads", bytes: "bytes fetched", weight: "units of weight" };
const inBytes = () => report.costUnit === "bytes";
const cost = (value) => (inBytes() ? bytes : amount)(value);
const costEachSecond = () => (inBytes() ? "a second" : `${COST_UNITS[report.costUnit]} a second`);

function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds > 0 && seconds < 0.01) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${seconds < 10 ? Number(seconds.toFixed(1)) : Math.floor(seconds)} s`;
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  return days ? `${days} d ${hours} h` : hours ? `${hours} h ${minutes} min` : `${minutes} min`;
}
