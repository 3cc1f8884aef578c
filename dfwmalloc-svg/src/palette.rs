//! What each colour means. The picture and the viewer share it.

use dfwmalloc_analysis::{Balance, Usage};
use dfwmalloc_protocol::dump::Part;

pub const BACKGROUND: &str = "#0c1117";
pub const PANEL: &str = "#141b24";
pub const RULE: &str = "#2b3644";
pub const TEXT: &str = "#e8edf3";
pub const MUTED: &str = "#98a5b5";
/// Text that stands for used memory, whose own colour is too dark to read.
pub const USED_TEXT: &str = "#8fb6e6";
/// The corner of a crypto block, and warnings.
pub const ACCENT: &str = "#ff8a5c";
pub const LIME: &str = "#b4f51e";

/// A state that bytes can be in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paint {
    Used,
    /// Held by the program, but never touched or in swap.
    Untouched,
    /// A slot that was used before. Only slots are told apart in this way; pages are pinned or releasable.
    Freed,
    NeverUsed,
    Pinned,
    Releasable,
    Management,
    /// The resident part of an unused control block.
    Unused,
    Absent,
    Outside,
    SharedMemory,
    FilePages,
}

impl Paint {
    pub const ALL: [Self; 12] = [
        Self::Used,
        Self::Untouched,
        Self::Freed,
        Self::NeverUsed,
        Self::Pinned,
        Self::Releasable,
        Self::Management,
        Self::Unused,
        Self::Absent,
        Self::Outside,
        Self::SharedMemory,
        Self::FilePages,
    ];

    /// The paint of memory that is not the heap's.
    pub fn of(part: Part) -> Self {
        match part {
            Part::SharedMemory => Self::SharedMemory,
            Part::FilePages => Self::FilePages,
            _ => Self::Outside,
        }
    }

    /// Its class in the SVG, its colour, and its name in a legend.
    fn properties(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Used => ("used", "#31557f", "used"),
            Self::Untouched => ("untouched", "#31557f", "used, not resident"),
            Self::Freed => ("freed", LIME, "freed"),
            Self::NeverUsed => ("never-used", "#687572", "never used"),
            Self::Pinned => ("pinned", LIME, "free, pinned"),
            Self::Releasable => ("releasable", "#459a36", "free, releasable"),
            Self::Management => ("management", "#a070d0", "management"),
            Self::Unused => ("unused", "#459a36", "unused block"),
            Self::Absent => ("absent", "#1c232c", "returned to the kernel, or never touched"),
            Self::Outside => ("outside", "#5d5a58", "outside the heap"),
            Self::SharedMemory => ("shared-memory", "#d9c3a0", "shared memory"),
            Self::FilePages => ("file-pages", "#2c3038", "file pages"),
        }
    }

    pub fn class(self) -> &'static str {
        self.properties().0
    }

    pub fn colour(self) -> &'static str {
        self.properties().1
    }

    pub fn label(self) -> &'static str {
        self.properties().2
    }

    /// Whether it is drawn as stripes of its colour on the colour of absent pages.
    pub fn is_hatched(self) -> bool {
        matches!(self, Self::Untouched | Self::Unused)
    }

    /// Whether it is left out of a bar and its legend while it has no bytes.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::SharedMemory | Self::FilePages)
    }

    /// Its `fill` in the SVG.
    pub fn fill(self) -> String {
        if self.is_hatched() { format!("url(#{})", self.class()) } else { self.colour().into() }
    }
}

/// The layers of a cell that stands for many bytes, from the bottom up.
pub fn layers(usage: &Usage) -> [(Paint, u64); 6] {
    let untouched = usage.live - usage.used;
    [
        (Paint::Used, usage.used),
        (Paint::Management, usage.management),
        (Paint::Pinned, usage.free_pinned),
        (Paint::Releasable, usage.free_releasable),
        (Paint::Untouched, untouched),
        (Paint::Absent, usage.absent() - untouched),
    ]
}

/// The parts of the ledger and those beyond it, in the order of their bar.
pub fn ledger_parts(balance: &Balance) -> [(Paint, u64); 7] {
    let (ledger, beyond) = (&balance.ledger, |part| (Paint::of(part), balance.part(part).unwrap_or(0)));
    [
        (Paint::Used, ledger.used),
        (Paint::Pinned, ledger.free_pinned),
        (Paint::Releasable, ledger.free_releasable),
        (Paint::Management, ledger.management),
        (Paint::Outside, ledger.outside_heap),
        beyond(Part::SharedMemory),
        beyond(Part::FilePages),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Linear RGB as seen with normal vision, and without red, green or blue cones (Machado et al., 2009).
    const VISIONS: [[[f64; 3]; 3]; 4] = [
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]],
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ];

    fn lab(paint: Paint, vision: &[[f64; 3]; 3]) -> [f64; 3] {
        let times =
            |matrix: &[[f64; 3]; 3], v: [f64; 3]| matrix.map(|r| r[0] * v[0] + r[1] * v[1] + r[2] * v[2]);
        let channel = |at: usize| f64::from(u8::from_str_radix(&paint.colour()[at..at + 2], 16).unwrap());
        let linear = [1, 3, 5].map(|at| ((channel(at) / 255.0 + 0.055) / 1.055).powf(2.4));
        let to_xyz = [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]];
        let [x, y, z] = times(&to_xyz, times(vision, linear).map(|c| c.clamp(0.0, 1.0))).map(f64::cbrt);
        [116.0 * y - 16.0, 500.0 * (x - y), 200.0 * (y - z)]
    }

    #[test]
    fn colours_seen_together_differ_for_colour_blind_readers_and_lime_is_brightest() {
        use Paint::*;
        let slots = [Freed, Used, NeverUsed, Management, Absent];
        let pages = [Pinned, Used, Releasable, Management, Absent];
        let ledger = [Pinned, Used, Releasable, Management, Outside];
        for (set, vision) in [slots, pages, ledger].iter().flat_map(|set| VISIONS.map(|vision| (set, vision)))
        {
            for (index, &a) in set.iter().enumerate() {
                for &b in &set[index + 1..] {
                    let (p, q) = (lab(a, &vision), lab(b, &vision));
                    let distance = (0..3).map(|i| (p[i] - q[i]).powi(2)).sum::<f64>().sqrt();
                    assert!(distance > 20.0, "{a:?} and {b:?} are {distance:.0} apart for {vision:?}");
                    assert!(index > 0 || p[0] > q[0] + 15.0, "{b:?} rivals lime for {vision:?}");
                }
            }
        }
    }
}
