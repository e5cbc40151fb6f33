"use strict";
const silence = document.getElementById("silence");
let answeredAt = new Date();

// A part is left alone while someone points at a link in it, or has selected its text.
function isInUse(part) {
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && part.contains(selection.anchorNode);
  return isSelected || part.querySelector("a:hover, a:focus") !== null;
}

async function refresh(part) {
  try {
    // Not relative to a location with a password in it, which fetch refuses.
    const url = `${location.origin}${location.pathname}?part=${part.dataset.part}`;
    const response = await fetch(url, { signal: AbortSignal.timeout(10000) });
    if (!response.ok) throw new Error(response.statusText);
    const html = await response.text();
    if (!isInUse(part)) {
      const scrolled = [...part.querySelectorAll(".scroll")].map((each) => each.scrollLeft);
      part.innerHTML = html;
      part.querySelectorAll(".scroll").forEach((each, at) => (each.scrollLeft = scrolled[at] ?? 0));
    }
    answeredAt = new Date();
    silence.hidden = true;
  } catch {
    const since = answeredAt.toLocaleTimeString();
    silence.textContent = `This cell does not answer. The figures are from ${since}.`;
    silence.hidden = false;
  }
}

for (const part of document.querySelectorAll("[data-part]")) {
  (async () => {
    for (;;) {
      await new Promise((wake) => setTimeout(wake, part.dataset.seconds * 1000));
      if (!document.hidden) await refresh(part);
    }
  })();
}
