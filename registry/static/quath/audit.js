// A search through a long trail answers in short steps. This takes them until the page is full.
"use strict";

(async () => {
  const events = document.getElementById("events");
  if (!events) return;
  const rows = events.querySelector("tbody");
  const more = document.getElementById("more");
  const isFirstPage = !more.querySelector("[data-newest]");
  let link;
  while (rows.children.length < events.dataset.size && (link = more.querySelector("[data-unfinished]"))) {
    const response = await fetch(link.href).catch(() => null);
    if (!response?.ok || response.redirected) return; // The link still works.
    const next = new DOMParser().parseFromString(await response.text(), "text/html");
    rows.append(...next.querySelectorAll("#events tbody tr"));
    more.replaceChildren(...next.getElementById("more").childNodes);
    if (isFirstPage) more.querySelector("[data-newest]").remove();
  }
})();
