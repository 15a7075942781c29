// Conveniences for the device pages. Each works without them, but for news of a device coming online.
"use strict";

const POLL_MILLISECONDS = 2000;

for (const link of document.querySelectorAll("a[data-file]")) {
  // A data URL would stay, key and all, in the browser's list of downloads.
  const text = atob(link.getAttribute("href").split(",")[1]);
  link.href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
}

for (const notice of document.querySelectorAll("[data-progress]")) {
  const forget = () => document.querySelector("[data-secret]")?.remove();
  const say = (tone, text) => {
    notice.className = `notice ${tone} no-print`;
    if (notice.textContent !== text) notice.textContent = text;
  };
  const poll = async () => {
    try {
      const response = await fetch(notice.dataset.progress, { redirect: "manual" });
      if (response.type === "opaqueredirect") {
        return say("warning", "You have been signed out, so this page no longer follows the device.");
      }
      const { tone, text, spent } = await response.json();
      say(tone, text);
      if (spent) forget();
      if (spent || tone === "success") return;
    } catch {
      say("warning", "The server is not answering. Still trying.");
    }
    setTimeout(poll, POLL_MILLISECONDS);
  };
  poll();
  // Some browsers keep even a no-store page for the Back button.
  addEventListener("pagehide", forget);
}
