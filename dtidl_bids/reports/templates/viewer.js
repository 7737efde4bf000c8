// Three linked planes of any map. Each viewer starts when it is first scrolled to, since WebGL contexts are few.
async function startViewer(box) {
  const { maps } = JSON.parse(box.querySelector("script").textContent);
  const [choice, opacity, readout] = ["select", "input", "output"].map(tag => box.querySelector(tag));
  const anatomy = maps.find(map => map.title === "T1w");
  if (!document.createElement("canvas").getContext("webgl2")) {
    box.textContent = "This browser has no WebGL 2, which the viewer needs. The pictures below show the same maps.";
    return;
  }
  const viewer = new niivue.Niivue({
    isRadiologicalConvention: true, isNearestInterpolation: true, dragAndDropEnabled: false, loadingText: "",
    multiplanarLayout: 3, multiplanarShowRender: 0, crosshairWidth: 0.2, crosshairGap: 6, crosshairColor: [0.96, 0.82, 0.25, 1],
    fontColor: [0.96, 0.82, 0.25, 1], multiplanarPadPixels: 24, isCornerOrientationText: true,
  });
  await viewer.attachToCanvas(box.querySelector("canvas"));

  const load = map => niivue.NVImage.loadFromBase64({ base64: map.data, name: "map.nii.gz", colormap: map.scale?.colours });
  async function show() {
    const map = maps[choice.value], layers = anatomy && map !== anatomy ? [anatomy, map] : [map];
    const images = await Promise.all(layers.map(load));
    while (viewer.volumes.length) viewer.removeVolumeByIndex(0);
    images.forEach((image, number) => {
      viewer.addVolume(image);
      if (layers[number].scale) Object.assign(image, { cal_min: layers[number].scale.low, cal_max: layers[number].scale.high });
    });
    viewer.onLocationChange = ({ mm, values }) => {
      const value = map.scale ? `: ${values.at(-1).value.toFixed(2)} ${map.scale.label}` : "";
      readout.value = `${[...mm].slice(0, 3).map(Math.round).join(", ")} mm${value}`;
    };
    blend();
    viewer.createOnLocationChange();
    box.dataset.shown = map.title;
  }
  function blend() {
    viewer.setOpacity(viewer.volumes.length - 1, viewer.volumes.length > 1 ? +opacity.value : 1);
  }
  choice.addEventListener("change", show);
  opacity?.addEventListener("input", blend);
  await show();
}

const watcher = new IntersectionObserver(entries => {
  for (const { target } of entries.filter(entry => entry.isIntersecting)) {
    watcher.unobserve(target);
    startViewer(target);
  }
});
document.querySelectorAll(".viewer").forEach(box => watcher.observe(box));
