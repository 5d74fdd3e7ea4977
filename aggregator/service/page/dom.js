// Text only ever goes into the page as text.

export const $ = (id) => document.getElementById(id);

export function put(id, text) {
  // An unchanged alert that is written again would be read out again.
  if ($(id).textContent !== text) $(id).textContent = text;
}

export function make(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function row(...cells) {
  const element = document.createElement("tr");
  element.append(...cells);
  return element;
}

// Fills a <dl> from pairs of term and text, leaving out those with no text.
export function facts(id, pairs) {
  const shown = pairs.filter(([, text]) => text);
  if ($(id).textContent === shown.flat().join("")) return;
  $(id).replaceChildren(...shown.flatMap(([term, text]) => [make("dt", term), make("dd", text)]));
}

export function confirmed(question) {
  const dialog = $("confirm");
  $("question").textContent = question;
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}
