// Elements, and numbers as text. Users' text only ever enters the page as text nodes.

const $ = (id) => document.getElementById(id);
const collator = new Intl.Collator("en", { numeric: true });

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function format(value, column) {
  if (value === null) return "";
  if (column?.key === "lesions") return `${Math.round(value)}`;
  return Math.abs(value) >= 10 ? value.toFixed(1) : value.toFixed(Math.abs(value) >= 0.1 ? 2 : 3);
}

// Returns how often each word occurs, as in ["2 pass", "1 fail"].
function tally(words) {
  const counts = new Map();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts].map(([word, count]) => `${count} ${word}`);
}
