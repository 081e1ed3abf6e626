// Keeps the page current by fetching its parts again. The server renders them all.
"use strict";

const shown = new Map();

async function refresh(id) {
  const reply = await fetch(id + location.search, { signal: AbortSignal.timeout(30_000) });
  if (!reply.ok) throw new Error(reply.statusText);
  const html = await reply.text();
  const part = document.getElementById(id);
  if (shown.get(id) === html) return;
  shown.set(id, html);
  const open = [...part.querySelectorAll("details[open]")].map((each) => each.id);
  const scrolled = [...part.querySelectorAll(".scroll")].map((each) => [each.scrollLeft, each.scrollTop]);
  part.innerHTML = html;
  open.forEach((each) => document.getElementById(each)?.setAttribute("open", ""));
  part.querySelectorAll(".scroll").forEach((each, index) => each.scrollTo(...(scrolled[index] ?? [0, 0])));
}

// Statuses change when a transfer's does, so the library is fetched then, and otherwise only now and again.
const stages = () => [...document.querySelectorAll("[data-stage]")].map((each) => each.dataset.stage).join();

async function follow() {
  for (let round = 1, seen = stages(); ; round++) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    if (document.hidden) continue;
    try {
      await refresh("activity");
      if (stages() !== seen || round % 5 === 0) await refresh("library");
      seen = stages();
      document.getElementById("stale").hidden = true;
    } catch {
      document.getElementById("stale").hidden = false;
    }
  }
}

follow();
