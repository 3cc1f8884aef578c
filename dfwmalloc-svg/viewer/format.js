// Numbers as the other tools print them, and elements built from text alone, never from markup.

function formatBytes(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  let unit = 0;
  for (; bytes >= 1023.5; unit++) bytes /= 1024;
  const scale = unit > 0 && bytes < 99.95 ? 10 : 1;
  // A tie goes to the even digit, as in Rust.
  const scaled = bytes * scale;
  const rounded = scaled % 2 === 0.5 ? Math.floor(scaled) : Math.round(scaled);
  return `${(rounded / scale).toFixed(scale === 10 ? 1 : 0)} ${units[unit]}`;
}

const formatRoundSize = (bytes) => formatBytes(bytes).replace('.0 ', ' ');
const formatCount = (count) => count.toLocaleString('en-US');
const formatAddress = (address) => `0x${address.toString(16)}`;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const byId = (id) => document.getElementById(id);

/** The address in some text, or null. Hexadecimal is assumed, as in a dump. */
function parseAddress(text) {
  const digits = /^(?:0x)?([0-9a-f]{1,16})$/i.exec(text.replace(/[\s_`]/g, ''));
  return digits && BigInt(`0x${digits[1]}`);
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function styled(made, style) {
  Object.assign(made.style, style);
  return made;
}

/** The first index below `count` for which `isBefore` is false. */
function partitionPoint(count, isBefore) {
  let low = 0;
  for (let high = count; low < high;) {
    const middle = (low + high) >>> 1;
    if (isBefore(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}
