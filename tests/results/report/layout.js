// Runs in a page that frames the reports, and writes what is wrong with each as JSON.
function faults(frame) {
  const page = frame.contentDocument, width = page.documentElement.clientWidth, found = [], lines = [];
  if (page.documentElement.scrollWidth > width) found.push("the page scrolls sideways");
  const walker = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT), range = page.createRange();
  while (walker.nextNode()) {
    const node = walker.currentNode, text = node.data.trim().slice(0, 40);
    if (!text) continue;
    range.selectNodeContents(node);
    const parent = node.parentElement, scale = parent.getScreenCTM?.()?.a ?? 1;
    const box = parent.closest("svg, nav, figcaption, p, li, td, th, dt, dd, pre, h1, h2, h3, h4, table").getBoundingClientRect();
    const edge = parent.closest(".tabled") ? Infinity : width;  // a wide table scrolls by itself
    if (scale * parseFloat(frame.contentWindow.getComputedStyle(parent).fontSize) < 11) found.push(`tiny: ${text}`);
    for (const line of range.getClientRects()) {
      if (line.left < Math.max(box.left, 0) - 1 || line.right > Math.min(box.right, edge) + 1) found.push(`spills: ${text}`);
      lines.push({node, text, line: line.toJSON()});
    }
  }
  lines.forEach((first, place) => lines.slice(place + 1).forEach(second => {
    const across = Math.min(first.line.right, second.line.right) - Math.max(first.line.left, second.line.left);
    const down = Math.min(first.line.bottom, second.line.bottom) - Math.max(first.line.top, second.line.top);
    if (first.node !== second.node && across > 1 && down > 3) found.push(`overlap: ${first.text} | ${second.text}`);
  }));
  return {width, lines: lines.length, faults: found};
}

addEventListener("load", () => {
  const frames = [...document.querySelectorAll("iframe")];
  document.body.textContent = JSON.stringify(Object.fromEntries(frames.map(frame => [frame.name, faults(frame)])));
});
