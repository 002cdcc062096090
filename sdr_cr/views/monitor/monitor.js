// Text from a run goes into the page through textContent only, and never into a plot's labels.
"use strict";

const BLUE = "#0072b2", RED = "#d55e00", GREEN = "#009e73", AMBER = "#e69f00", GREY = "#505a66";
const OCCUPANCY = { idle: GREEN, busy: RED, unknown: AMBER };
const TROUBLE = ["gap", "clipped", "invalid", "dead_channel", "below_noise", "coherent",
  "uncalibrated", "stale_calibration", "infeasible"];
const OVER_TARGET = 1.1; // the delivered outage wanders about its target by less than this
const PERIOD_MS = 400;
const TIME = "Stream time (s)";

const byId = (id) => document.getElementById(id);
const percent = (share) => `${Number((100 * share).toPrecision(3))} %`;
const millis = (s) => (s == null ? "-" : `${Number((1e3 * s).toPrecision(2))} ms`);

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function line(name, x, y, color, style = {}) {
  return { name, x, y, mode: "lines", line: { color, width: 1.4, ...style } };
}

function dots(name, x, y, color, size = 4) {
  return { name, x, y, mode: "markers", marker: { color, size } };
}

function axis(text, more) {
  return { title: { text, standoff: 4 }, gridcolor: "#e6e9ed", zeroline: false, automargin: true, ...more };
}

function plot(id, traces, xTitle, yTitle, { x, y, y2, empty } = {}) {
  const layout = {
    margin: { l: 52, r: y2 ? 46 : 12, t: 24, b: 38 },
    font: { size: 11, family: "system-ui, sans-serif" },
    xaxis: axis(xTitle, x),
    yaxis: axis(yTitle, y),
    showlegend: traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemwidth: 30, font: { size: 10 } },
    uirevision: "keep the user's zoom",
  };
  if (y2) layout.yaxis2 = axis(y2.title, { overlaying: "y", side: "right", showgrid: false, tickmode: "auto", ...y2.more });
  if (empty) {
    layout.annotations = [{ text: empty, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5, bgcolor: "#fff" }];
    layout.xaxis.showticklabels = layout.yaxis.showticklabels = false;
  }
  Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

function drawFrames({ frames, status, beats }) {
  const t = frames.time_s;
  const where = (values, test) => values.map((value, k) => (test(k) ? value : null));
  plot("energy", [
    line("threshold", t, frames.threshold_dbfs, GREY, { dash: "dash" }),
    line("noise", t, frames.noise_dbfs, BLUE),
    ...Object.entries(OCCUPANCY).map(([name, color]) =>
      dots(name, t, where(frames.energy_dbfs, (k) => frames.occupancy[k] === name), color)),
  ], TIME, "Energy (dBFS)");
  const troubled = (k) => frames.flags[k].some((flag) => TROUBLE.includes(flag));
  plot("power", [
    line("allowed", t, frames.power_scale, BLUE, { shape: "hv", width: 0.8 }),
    dots("gap, clipping or other fault", t, where(t.map(() => 1.1), troubled), RED, 6),
  ], TIME, "Power (fraction of peak)", { y: { range: [-0.05, 1.18] } });
  plot("rate", [
    dots("expected", t, frames.sinr_db, BLUE, 3),
    dots("measured", t, frames.measured_sinr_db, GREEN, 3),
    { ...dots("rate", t, frames.expected_rate, RED, 3), yaxis: "y2" },
  ], TIME, "SINR (dB)", {
    y2: { title: "Rate (bit/s/Hz)", more: { rangemode: "tozero" } },
    empty: frames.sinr_db.some((x) => x != null) ? null : "No pilot",
  });
  plot("latency", [
    dots("latency", t, frames.latency_s.map((s) => 1e3 * s), BLUE, 3),
    line("budget", t, t.map(() => 1e3 * status.timing.budget_s), RED, { dash: "dash" }),
  ], TIME, "Latency (ms)", { y: { rangemode: "tozero" } });
  const since = beats.map((beat) => beat[0]);
  plot("outage", [
    line("predicted", since, beats.map((beat) => 100 * beat[1]), BLUE, { width: 3 }),
    line("delivered", since, beats.map((beat) => (beat[3] == null ? null : 100 * beat[3])), GREEN, { width: 2 }),
    line("target", since, beats.map((beat) => 100 * beat[2]), RED, { dash: "dash" }),
  ], "Run time (s)", "Outage (%)",
  { y: { range: [0, 150 * Math.max(...beats.flatMap((beat) => beat.slice(1)))] } });
}

function drawSpectrum({ waterfall, subbands, status }) {
  const rows = waterfall.map((row) => row[1]);
  const last = rows.at(-1) ?? [];
  const rate = status.run.settings["source.rate_hz"];
  const offsets = last.map((_, k) => (rate * (k / last.length - 0.5)) / 1e6);
  const peaks = last.map((_, k) => Math.max(...rows.map((row) => row[k])));
  const lows = last.map((_, k) => Math.min(...rows.map((row) => row[k])));
  const title = "Offset from centre (MHz)";
  plot("spectrum", [
    line("now", offsets, last, BLUE), line("highest", offsets, peaks, RED, { width: 0.8 }),
    line("lowest", offsets, lows, GREY, { width: 0.8 }),
  ], title, "Power (dBFS per bin)");
  const heatmap = {
    type: "heatmap", x: offsets, y: waterfall.map((row) => row[0]), z: rows, colorscale: "Viridis",
    colorbar: { title: { text: "dBFS per bin", side: "right" }, thickness: 8, outlinewidth: 0 },
  };
  if (document.body.classList.contains("subbands") !== Boolean(subbands)) {
    document.body.classList.toggle("subbands");
    window.dispatchEvent(new Event("resize"));
  }
  byId("waterfall-title").textContent =
    subbands ? "Waterfall, under each sub-band's power now. Red is busy, and amber unknown" : "Waterfall";
  if (subbands) drawSubbands(heatmap, subbands, rate / 1e6, title);
  else plot("waterfall", [heatmap], title, "Run time (s)");
}

// The waterfall in grey, with a mark wherever a sub-band was busy, and the powers in a strip on top.
function drawSubbands(heatmap, { occupancy, power_scale, busy }, bandMhz, title) {
  const width = bandMhz / occupancy.length;
  const centre = (index) => (index + 0.5) * width - bandMhz / 2;
  const marks = dots("busy", busy.map((cell) => centre(cell[1])), busy.map((cell) => cell[0]), RED);
  Object.assign(marks.marker, { symbol: "square", opacity: busy.map((cell) => 0.3 + 0.7 * cell[2]) });
  plot("waterfall", [
    { ...heatmap, colorscale: [[0, "#fff"], [1, "#1b1f24"]], colorbar: { ...heatmap.colorbar, len: 0.72, y: 0.36 } },
    marks,
    {
      type: "bar", name: "power", yaxis: "y2", width, x: occupancy.map((_, k) => centre(k)), y: power_scale,
      marker: { color: occupancy.map((call) => OCCUPANCY[call]) },
    },
  ].map((trace) => ({ ...trace, showlegend: false })), title, "Run time (s)", {
    x: { range: [-bandMhz / 2, bandMhz / 2] },
    y: { domain: [0, 0.72], range: [heatmap.y[0], heatmap.y.at(-1)] },
    y2: { title: "Power (of peak)", more: { overlaying: undefined, side: "left", domain: [0.78, 1], range: [0, 1.05] } },
  });
}

function drawBeam({ weights, eigenvalues, pattern, status }) {
  const ranks = (values) => values.map((_, k) => k + 1);
  const marks = (name, values, color) =>
    ({ ...dots(name, ranks(values), values, color, 8), mode: "lines+markers" });
  plot("eigenvalues", [
    marks("primary + noise", eigenvalues ?? [], BLUE), marks("data", status.data_eigenvalues_dbfs ?? [], GREEN),
  ], "Rank (largest first)", "Eigenvalue (dBFS)", { x: { dtick: 1 } });
  const pairs = weights ?? [];
  const channels = pairs.map((_, k) => k);
  const phases = pairs.map(([re, im]) => (Math.atan2(im, re) * 180) / Math.PI);
  plot("weights", [
    { type: "bar", name: "magnitude", x: channels, y: pairs.map((w) => Math.hypot(...w)), marker: { color: "#9cc7e2" } },
    { ...dots("phase", channels, phases, RED, 8), yaxis: "y2" },
  ], "Channel", "Magnitude (unit norm)", {
    x: { dtick: 1 }, y: { range: [0, 1.05] }, empty: weights ? null : "No pilot",
    y2: { title: "Phase (degrees)", more: { range: [-200, 200], tickmode: "array", tickvals: [-180, -90, 0, 90, 180] } },
  });
  plot("pattern", pattern ? [line("gain", ...pattern, BLUE)] : [], "Angle from broadside (degrees)", "Gain (dB)", {
    x: { range: [-90, 90], dtick: 30 }, y: { range: [-35, 2] },
    empty: pattern ? null : "Needs weights, a phase calibration<br>and beam.spacing_wavelengths",
  });
}

function drawText({ status, frames, meanings }) {
  const { counts, timing, plan, run } = status;
  const mhz = (hz) => Number((hz / 1e6).toPrecision(7));
  const tuning = run.frequency_hz ? ` at ${mhz(run.frequency_hz)} MHz` : "";
  byId("source").textContent = `${run.source} \u00b7 ${run.settings["source.channels"]} \u00d7 ` +
    `${mhz(run.settings["source.rate_hz"])} MS/s${tuning} \u00b7 noise reference: ${run.noise_reference}`;
  const share = (count) => percent(count / Math.max(counts.frames, 1));
  const clipped = counts.flags.clipped ?? 0;
  const delivered = status.delivered_outage;
  const target = `target ${percent(status.outage_target)}`;
  const overPlanned = plan.outage > 1.001 * status.outage_target;
  const tiles = [
    [`${share(counts.busy)} busy`, `${counts.frames.toLocaleString("en")} frames, ${share(counts.unknown)} unknown, ${counts.onsets} onsets`],
    delivered == null
      ? [`${percent(plan.outage)} outage`, `predicted; ${target}`, overPlanned]
      : [`${percent(delivered)} outage`, `delivered; predicted ${percent(plan.outage)}; ${target}`,
        overPlanned || delivered > OVER_TARGET * status.outage_target],
    [counts.mean_rate == null ? "no beam" : `${counts.mean_rate.toFixed(2)} bit/s/Hz`, "mean expected rate"],
    ...(counts.mean_measured_sinr_db == null ? [] : [[`${counts.mean_measured_sinr_db.toFixed(1)} dB SINR`,
      counts.bits ? `measured; bit error rate ${Number((counts.bit_errors / counts.bits).toPrecision(2))}` : "measured on the pilot"]]),
    [`${plan.power_idle.toPrecision(2)} / ${plan.power_busy.toPrecision(2)} power`, `idle / busy; senses ${plan.sensing_samples} samples`],
    [`${millis(timing.latency_p50_s)} latency`, `99 % ${millis(timing.latency_p99_s)}; ${timing.late_frames} late`, timing.late_frames > 0.005 * counts.frames],
    [`${counts.gaps} gaps, ${clipped} clipped`, counts.lost_samples == null ? "samples lost: not known" : `${counts.lost_samples} samples lost`, counts.gaps + clipped > 0],
  ];
  byId("tiles").replaceChildren(...tiles.map(([value, label, bad]) => {
    const tile = element("div", label, bad ? "bad" : "");
    tile.prepend(element("b", value));
    return tile;
  }));
  const seen = new Set(frames.flags.flat());
  const notes = TROUBLE.filter((flag) => seen.has(flag)).map((flag) => `${flag}: ${meanings[flag]}.`);
  byId("notes").replaceChildren(...[...notes, ...status.warnings.slice(-2)].map((text) => element("p", text)));
}

function showState(state, text) {
  document.body.dataset.state = state;
  byId("state").textContent = text;
}

let drawn = "";

async function refresh() {
  let data;
  try {
    data = await (await fetch("/state")).json();
  } catch {
    showState("closed", "The monitor has stopped: this page is not live");
    return setTimeout(refresh, 5 * PERIOD_MS);
  }
  setTimeout(refresh, PERIOD_MS);
  showState(data.state, {
    absent: `Waiting for a receiver at ${data.endpoint}`,
    waiting: "The receiver is waiting for samples",
    running: "Live",
    no_data: "The receiver is getting no samples: no decisions",
    quiet: `The receiver has gone quiet: nothing for ${Math.round(data.silent_s)} s`,
    finished: "The receiver has gone quiet: its run has ended",
    failed: "The receiver has gone quiet: its run has failed",
  }[data.state]);
  const latest = data.status && `${data.status.run_id} ${data.status.sequence}`;
  if (latest && latest !== drawn) {
    drawn = latest;
    for (const draw of [drawText, drawFrames, drawSpectrum, drawBeam]) draw(data);
  }
}

refresh();
