// A reviewer's decisions on the changed lesions. The browser keeps them until the result has them.
// lesion_decisions.py reads the file that they are saved in.

const list = document.getElementById("lesions");
const lesions = [...list.children];
const storeKey = `mrseg-lesions:${list.dataset.visit}`;
const rejectedInResult = new Set(lesions.filter((lesion) => lesion.classList.contains("rejected")));
const resultState = lesions.map((lesion) => `${lesion.dataset.key} ${rejectedInResult.has(lesion)}`).join();

// A browser may refuse to store anything. The page then still warns of unsaved work.
function quietly(action) {
  try {
    return action();
  } catch {
    return null;
  }
}

const stored = quietly(() => JSON.parse(localStorage.getItem(storeKey)));
const work = stored?.resultState === resultState ? stored : { resultState, decisions: {}, unsaved: false };

const isRejected = (lesion) => work.decisions[lesion.dataset.key] ?? rejectedInResult.has(lesion);

function draw() {
  quietly(() => localStorage.setItem(storeKey, JSON.stringify(work)));
  for (const lesion of lesions) {
    lesion.classList.toggle("rejected", isRejected(lesion));
    lesion.querySelector("button").textContent = isRejected(lesion) ? "Restore" : "Reject";
  }
  const count = Object.keys(work.decisions).length;
  const step = work.unsaved ? "Save them, put the file" : "Put the saved file";
  document.getElementById("save").hidden = !count;
  Object.assign(document.getElementById("pending"), {
    hidden: !count,
    textContent: `The numbers above do not yet follow your decisions. ${step} beside report.html, and run mrseg report on that folder.`,
  });
  if (parent !== window) parent.postMessage({ unsaved: work.unsaved }, "*"); // the report warns for this page
}

for (const lesion of lesions) {
  lesion.querySelector("button").onclick = () => {
    work.decisions[lesion.dataset.key] = !isRejected(lesion);
    work.unsaved = true;
    draw();
  };
}
document.getElementById("save").onclick = () => {
  const rows = lesions.filter((lesion) => lesion.dataset.key in work.decisions).map((lesion) => [
    list.dataset.stem, lesion.dataset.index, lesion.dataset.kind, isRejected(lesion) ? "reject" : "keep",
    new Date().toISOString(), lesion.dataset.key,
  ]);
  download(`${list.dataset.stem}_lesion-decisions.tsv`, toTsv([["scan", "lesion", "kind", "decision", "time", "key"], ...rows]));
  work.unsaved = false;
  draw();
};
window.onbeforeunload = (event) => { if (work.unsaved) event.preventDefault(); };
draw();
