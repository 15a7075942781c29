// Conveniences. Every page works without them.
"use strict";

for (const button of document.querySelectorAll("[data-copy]")) {
  const label = [...button.childNodes];
  button.hidden = false;
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      // Over plain HTTP there is no clipboard API.
      getSelection().selectAllChildren(source);
      button.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    }
    setTimeout(() => button.replaceChildren(...label), 2000);
  });
}

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

// A second click would drop the answer to the first, which may hold a secret that is shown once.
for (const form of document.querySelectorAll("form[data-once]")) {
  form.addEventListener("submit", (event) => {
    if (form.hasAttribute("aria-busy")) event.preventDefault();
    form.setAttribute("aria-busy", "true");
  });
  for (const name of ["pageshow", "input"]) {
    addEventListener(name, () => form.removeAttribute("aria-busy"));
  }
}

// A table that scrolls sideways must be within reach of the keyboard.
for (const table of document.querySelectorAll(".table")) {
  new ResizeObserver(() => {
    if (table.scrollWidth > table.clientWidth) table.tabIndex = 0;
  }).observe(table);
}

for (const form of document.querySelectorAll("[data-selection]:has([name=select_across])")) {
  const ticks = [...form.querySelectorAll(".action-select")];
  const wholePage = form.querySelector("#action-toggle");
  const all = form.elements.select_across;
  const show = () => {
    const count = ticks.filter((tick) => tick.checked).length;
    wholePage.checked = count === ticks.length;
    wholePage.indeterminate = count > 0 && count < ticks.length;
    form.querySelector("[data-selected]").textContent = count && !all.checked ? `${count} selected` : "";
  };
  form.addEventListener("change", ({ target }) => {
    if (target === wholePage || target === all) {
      for (const tick of ticks) tick.checked = target.checked;
    }
    // Someone who unticks a row means to leave it out.
    if (target.type === "checkbox" && !target.checked) all.checked = false;
    show();
  });
  addEventListener("pageshow", show);
}

for (const form of document.querySelectorAll("form[data-continue]")) {
  form.querySelector("[type=submit]").hidden = true;
  form.submit();
}
