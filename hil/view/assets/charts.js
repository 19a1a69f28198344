"use strict";

const AXIS = {
  automargin: true,
  gridcolor: "#edf0f3",
  zerolinecolor: "#c9d0d8",
  title: { standoff: 8, font: { size: 12 } },
};
const TEMPLATE = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#566170" },
    margin: { l: 8, r: 8, t: 8, b: 8 },
    paper_bgcolor: "#fff",
    plot_bgcolor: "#fff",
    hovermode: "closest",
    // On a touch screen a drag must scroll the page, not zoom a chart.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
    xaxis: AXIS,
    yaxis: AXIS,
  },
};
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["resetScale2d", "toImage"]],
};

// A constant uirevision keeps the reader's zoom when a chart is drawn again with new data.
function draw(element, figure) {
  const layout = { ...figure.layout, template: TEMPLATE, uirevision: "kept" };
  return Plotly.react(element, figure.data, layout, CONFIG);
}

for (const stored of document.querySelectorAll(".chart + script")) {
  draw(stored.previousElementSibling, JSON.parse(stored.textContent));
}
