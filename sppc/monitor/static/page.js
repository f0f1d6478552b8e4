// Polls the API, keeps a bounded history, and sends the controls' faults.

import { drawPlots } from "./plots.js";
import { byId, setText, whole } from "./text.js";
import { showFacts, showNodes, showVerdict, verdict } from "./words.js";

const HISTORY_STEPS = 1000;
const POLL_MS = 80, RETRY_MS = 700, TIMEOUT_MS = 8000;

let status = null;
let history = [];
let paused = null; // The status and history at the moment of pausing.

async function ask(route, fault) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  const response = await fetch(route, {
    method: fault ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${encodeToken(token)}` }) },
    body: fault && JSON.stringify(fault),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { refusal: response.status });
  return answer;
}

// A header takes only ASCII. A token with anything else is wrong, and the monitor should say so.
const encodeToken = (token) => token.replace(/[^!-~]/g, "?");

async function refresh() {
  let fresh = await ask(`api/status?after=${history.at(-1)?.k ?? -1}`);
  if (history.length && fresh.run_id !== status.run_id) {
    fresh = await ask("api/status?after=-1");
    history = [];
    setText("answer", "");
  }
  status = fresh;
  history = history.concat(fresh.steps).slice(-HISTORY_STEPS);
}

function draw() {
  if (status) drawPlots(...(paused ?? [status, history]), Number(byId("window").value));
}

function show(error) {
  byId("login").hidden = error?.refusal !== 401;
  document.querySelector("main").classList.toggle("stale", Boolean(error) || !status.connected);
  showNodes(error ? null : status);
  if (!error) {
    showVerdict(...verdict(status, history.at(-1)));
    if (status.summary) showFacts(status, history.at(-1));
    if (!paused) draw();
  } else if (error.refusal) {
    showVerdict("offline", "The monitor refuses this page", error.message);
  } else if (!status?.summary || status.summary.status === "running") {
    showVerdict("offline", "No connection to the monitor", "The page keeps trying.");
  }
}

// One request at a time, so a slow page asks less often and nothing queues up.
async function poll() {
  let error;
  try {
    if (document.hidden) return;
    await refresh().catch((failure) => (error = failure));
    show(error);
  } finally {
    setTimeout(poll, error || !status?.connected ? RETRY_MS : POLL_MS);
  }
}

async function inject(name, fault) {
  try {
    setText("answer", `${name} applies at step ${whole((await ask("api/faults", fault)).at)}.`);
    byId("answer").className = "note";
  } catch (error) {
    setText("answer", error.refusal ? error.message : "The monitor did not answer.");
    byId("answer").className = "note refused";
  }
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act(byId(id).querySelector("input"));
  });
}

const channel = (changes) => ({
  channel: { ...changes, ...(byId("unbounded").checked && { max_consecutive_drops: "unbounded" }) },
});

onSubmit("blackout", (input) => inject("The blackout", { blackout: true, duration: input.valueAsNumber }));
onSubmit("kick", (input) => inject("The kick", { kick: input.valueAsNumber }));
onSubmit("loss", (input) => inject("The loss", channel({ loss: "bernoulli", probability: input.value / 100 })));
onSubmit("delay", (input) => inject("The delay", channel({ delay_s: input.value / 1000 })));
onSubmit("login", (input) => (location.hash = new URLSearchParams({ token: input.value.trim() })));
byId("clear").addEventListener("click", () => inject("The end of all faults", { clear: true }));
byId("pause").addEventListener("click", () => {
  paused = paused || !status ? null : [status, history];
  setText("pause", paused ? "Resume" : "Pause");
});
byId("window").addEventListener("change", draw);
addEventListener("resize", draw);

if (innerWidth < 720) byId("window").selectedIndex = 0;
poll();
