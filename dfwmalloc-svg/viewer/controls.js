// Mouse, touch and keyboard.

/** A pointer that moves less than this many pixels has clicked. */
const CLICK_SLACK = 4;

function listenToPointers(viewer) {
  const map = byId('map'), { camera } = viewer, pointers = new Map();
  let travelled = 0;
  map.onpointerdown = (event) => {
    if (event.button !== 0) return;
    map.setPointerCapture(event.pointerId);
    if (pointers.size === 0) travelled = 0;
    pointers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
  };
  map.onpointermove = (event) => {
    const from = pointers.get(event.pointerId), to = { x: event.offsetX, y: event.offsetY };
    if (!from) return viewer.hover(to);
    const other = [...pointers.values()].find((pointer) => pointer !== from);
    pointers.set(event.pointerId, to);
    travelled += Math.hypot(to.x - from.x, to.y - from.y);
    map.classList.toggle('dragging', travelled > CLICK_SLACK);
    if (other) {
      const distance = (point) => Math.max(1, Math.hypot(point.x - other.x, point.y - other.y));
      camera.zoomBy(distance(to) / distance(from), other.x, other.y, 0);
    } else {
      camera.panBy(from.x - to.x, from.y - to.y);
    }
    viewer.hover(null);
    viewer.redraw();
  };
  map.onpointerup = map.onpointercancel = (event) => {
    if (!pointers.delete(event.pointerId)) return;
    map.classList.remove('dragging');
    if (event.type === 'pointerup' && travelled <= CLICK_SLACK) viewer.keepAt({ x: event.offsetX, y: event.offsetY });
  };
  map.onpointerleave = () => viewer.hover(null);
  map.ondblclick = (event) => viewer.zoomBy(event.shiftKey ? 1 / 4 : 4, event.offsetX, event.offsetY);
  map.addEventListener('wheel', (event) => {
    event.preventDefault();
    // A pinch on a touchpad arrives as small steps with Ctrl held.
    const pixels = event.deltaY * [1, 30, 300][event.deltaMode] * (event.ctrlKey ? 4 : 1);
    viewer.zoomBy(2 ** (-clamp(pixels, -400, 400) / 200), event.offsetX, event.offsetY);
  }, { passive: false });
}

function listenToKeys(viewer) {
  const pan = (dx, dy) => () => {
    viewer.camera.panBy(dx * 120, dy * 120, 140);
    viewer.redraw();
  };
  const actions = {
    ArrowLeft: pan(-1, 0), ArrowRight: pan(1, 0), ArrowUp: pan(0, -1), ArrowDown: pan(0, 1),
    '+': () => viewer.zoomBy(2), '=': () => viewer.zoomBy(2), '-': () => viewer.zoomBy(1 / 2),
    0: () => viewer.goToAll(), Home: () => viewer.goToAll(),
    n: () => viewer.stepByWaste(1), p: () => viewer.stepByWaste(-1),
    '[': () => viewer.showFrame(viewer.index - 1), ']': () => viewer.showFrame(viewer.index + 1),
    '/': () => byId('search').select(),
    Enter: () => viewer.keepAt({ x: viewer.camera.width / 2, y: viewer.camera.height / 2 }),
    Escape: () => viewer.clear(),
  };
  document.onkeydown = (event) => {
    const { key, target } = event;
    const belongsToControl = (target === byId('search') && key !== 'Escape')
      || (target === byId('slider') && /^(Arrow|Home)/.test(key))
      || (key === 'Enter' && target.matches('button, summary'));
    // Some keyboards need AltGr, which reports as Ctrl and Alt, for brackets.
    const isShortcut = event.metaKey || (event.ctrlKey !== event.altKey && !'[]'.includes(key));
    if (belongsToControl || isShortcut || !Object.hasOwn(actions, key)) return;
    event.preventDefault();
    if (key === 'Escape') byId('map').focus();
    actions[key]();
  };
}

function listen(viewer) {
  listenToPointers(viewer);
  listenToKeys(viewer);
  byId('zoom-in').onclick = () => viewer.zoomBy(2);
  byId('zoom-out').onclick = () => viewer.zoomBy(1 / 2);
  byId('zoom-all').onclick = () => viewer.goToAll();
  byId('slider').oninput = (event) => viewer.showFrame(Number(event.target.value));
  byId('timeline').onpointerdown = byId('timeline').onpointermove = ({ buttons, offsetX, target }) => {
    if (buttons === 1) viewer.showFrame(Math.round((offsetX / target.clientWidth) * (viewer.sources.length - 1)));
  };
  byId('search-form').onsubmit = (event) => {
    event.preventDefault();
    if (viewer.search(byId('search').value)) byId('map').focus();
  };
  new ResizeObserver(() => viewer.resize()).observe(byId('map'));
}
