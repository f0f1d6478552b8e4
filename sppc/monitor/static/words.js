// The page's text: the verdict, the nodes, the link and the totals.

import { byId, element, milliseconds, percent, setText, short, whole } from "./text.js";

const ROLES = ["plant", "controller", "proxy", "actuator"];

export function showVerdict(state, headline, reason) {
  byId("verdict").dataset.state = state;
  setText("headline", headline);
  setText("reason", reason);
}

// Whether the guarantee holds at the newest step, and if not, why: [state, headline, reason].
export function verdict({ connected, summary, plant, conditions }, step) {
  if (summary && summary.status !== "running") {
    const state = ["failed", "diverged"].includes(summary.status) ? "broken" : "ended";
    return [state, `Run ${summary.status} after ${whole(summary.steps)} steps`, summary.message];
  }
  if (!summary) return ["waiting", "Waiting for the plant", ""];
  if (!connected) return ["offline", "No word from the plant", "The page follows the next run by itself."];
  const absent = ROLES.filter((role) => summary.nodes[role].health !== "up").join(" and the ");
  if (!step) return ["waiting", "Waiting for the first step", absent && `The ${absent} must join first.`];
  const cause = conditions.blackout ? "Blackout. " : absent ? `The loop lacks the ${absent}. ` : "";
  if (step.guaranteed) {
    const bound = conditions.channel.max_consecutive_drops;
    const loose = bound === "unbounded" || bound >= plant.horizon || conditions.sensor.loss !== "none";
    if (!cause && !loose) return ["holds", "Guarantee holds", "The input comes from a certified plan."];
    return [cause ? "wary" : "holds", "Guarantee holds for now", `${cause}It ends after ${plant.horizon} drops in a row.`];
  }
  if (step.buffer_position === null) {
    return ["broken", "No guarantee", `${cause}The buffer has no entry to play, so the fallback applies.`];
  }
  return ["wary", "No guarantee", `${cause}This plan (${summary.method}, ${summary.codec}) is not certified.`];
}

export function showNodes(status) {
  const running = status?.summary?.status === "running";
  const items = ROLES.map((role) => {
    const lost = running && role === "plant" ? "down" : "";
    const { health, joins } = running && status.connected ? status.summary.nodes[role] : { health: lost };
    const note = health === "up" ? (joins > 1 ? `rejoined ${joins - 1}×` : "") : health;
    return element("li", note ? `${role}: ${note}` : role, health);
  });
  byId("nodes").replaceChildren(...items);
}

export function showFacts({ plant, summary, conditions }, step) {
  document.title = `${plant.name} · sppc`;
  setText("name", plant.name);
  const clock = summary.clock === "real-time" ? `${short(1 / plant.dt)} Hz` : summary.clock;
  const progress = `step ${whole(step?.k ?? 0)}${plant.steps ? ` of ${whole(plant.steps)}` : ""}`;
  setText("facts", [summary.method, summary.codec, clock, progress].join(" · "));
  setText("conditions", `Now: ${linkWords(conditions).join(", ")}.`);
  const totals = {
    "Dropouts": percent(summary.loss_rate),
    "Most in a row": whole(summary.longest_drop_run),
    "Steps with a late packet": whole(summary.fates.late ?? 0),
    "Forced by the drop bound": whole(summary.packets.forced),
    "Steps without guarantee": whole(summary.guarantee.steps_without),
    "Non-zeros in a plan": `${short(summary.mean_nonzeros)} of ${plant.horizon * plant.inputs}`,
    "Largest ‖x‖": short(summary.max_norm),
  };
  const row = ([name, value]) => [element("dt", name), element("dd", value)];
  byId("totals").replaceChildren(...Object.entries(totals).flatMap(row));
}

function linkWords({ blackout, channel, sensor }) {
  const loss = (link) => {
    if (link.loss === "bernoulli") return `${percent(link.probability)} loss`;
    return link.loss === "none" ? "no loss" : `loss model ${link.loss}`;
  };
  const bound = channel.max_consecutive_drops;
  return [
    blackout && "blackout",
    loss(channel),
    channel.delay_s && `${milliseconds(channel.delay_s)} delay`,
    channel.jitter_s && `${milliseconds(channel.jitter_s)} jitter`,
    channel.rate_bytes_per_s && `${short(channel.rate_bytes_per_s)} bytes/s`,
    ...["reorder", "duplicate", "corrupt"].map(
      (kind) => channel[`${kind}_probability`] && `${kind} ${percent(channel[`${kind}_probability`])}`,
    ),
    sensor.loss !== "none" && `sensor: ${loss(sensor)}`,
    bound === "unbounded" ? "no drop bound" : `a packet is forced through after ${bound} drops`,
  ].filter(Boolean);
}
