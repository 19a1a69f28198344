"use strict";

const EVERY_MS = 500;
const PATIENCE_MS = 5000;
const shown = new Map();
let answeredAt = null;

// Left alone unless it changed, so that a selection, a tooltip or a zoom is not disturbed.
function update(id, text, show) {
  if (shown.get(id) !== text) {
    shown.set(id, text);
    show(document.getElementById(id));
  }
}

function warn(text) {
  const banner = document.getElementById("stale");
  banner.hidden = !text;
  banner.textContent = text ?? "";
}

async function refresh() {
  try {
    const answer = await fetch("view", { signal: AbortSignal.timeout(PATIENCE_MS) });
    const view = await answer.json();
    answeredAt = new Date();
    document.title = view.title;
    warn(view.stale);
    for (const [id, markup] of Object.entries(view.panels)) {
      update(id, markup, (panel) => (panel.innerHTML = markup));
    }
    for (const [id, figure] of Object.entries(view.charts)) {
      delete figure.layout.height;
      update(id, JSON.stringify(figure), (element) => draw(element, figure));
    }
  } catch {
    const since = answeredAt ? ` since ${answeredAt.toLocaleTimeString()}` : "";
    document.title = "No answer";
    warn(`Stale: no answer${since}. The run has ended, or cannot be reached.`);
  }
  setTimeout(refresh, EVERY_MS);
}

refresh();
