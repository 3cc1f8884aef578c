//! Fits text without knowing the reader's font. Widths are upper bounds that hold for DejaVu Sans, the widest
//! of the usual fallbacks, so text may fall short of its room but does not overrun it.

use dfwmalloc_cli::display::printable;

/// How a piece of text looks.
#[derive(Clone, Copy)]
pub struct Font {
    pub size: f64,
    pub colour: &'static str,
    pub bold: bool,
}

impl Font {
    pub const fn new(size: f64, colour: &'static str) -> Self {
        Self { size, colour, bold: false }
    }

    pub const fn bold(self) -> Self {
        Self { bold: true, ..self }
    }

    /// The most pixels that the text takes.
    pub fn width(self, text: &str) -> f64 {
        text.chars().map(|c| self.advance(c)).sum()
    }

    /// The text made printable, and cut with an ellipsis if it is wider than `room`.
    pub fn fit(self, text: &str, room: f64) -> String {
        let text = printable(text);
        if self.width(&text) <= room {
            return text.into();
        }
        let mut width = self.advance('…');
        let fits = |c: &char| {
            width += self.advance(*c);
            width <= room
        };
        text.chars().take_while(fits).chain(['…']).collect()
    }

    /// Breaks text at spaces into lines no wider than `room`.
    pub fn wrap(self, text: &str, room: f64) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        for word in text.split(' ') {
            match lines.last_mut() {
                Some(line) if self.width(&format!("{line} {word}")) <= room => *line += &format!(" {word}"),
                _ => lines.push(self.fit(word, room)),
            }
        }
        lines
    }

    fn advance(self, c: char) -> f64 {
        let ems = match c {
            'i' | 'j' | 'l' | '\'' => 0.3,
            ' ' | '.' | ',' | ':' | ';' | '·' | 'I' | '/' | '\\' | '|' => 0.34,
            'f' | 't' | 'r' | '(' | ')' | '[' | ']' | '-' | '!' => 0.43,
            'c' | 's' | 'z' => 0.56,
            'm' | 'w' | 'M' | 'W' | '%' | '@' | '…' => 1.0,
            'a'..='z' | '0'..='9' => 0.64,
            'B' | 'K' | 'T' | 'P' | 'E' | 'S' => 0.7,
            ' '..='~' | '×' => 0.84,
            // Ligatures, long dashes and cuneiform can be as wide as a word.
            '\u{fdfa}'..='\u{fdfd}' | '\u{2e3a}' | '\u{2e3b}' | '\u{a9c1}'..='\u{a9c5}' => 11.0,
            '\u{12000}'..='\u{1254f}' => 5.0,
            '\u{b80}'..='\u{109f}' | '\u{2030}'..='\u{2bff}' | '\u{1c4}'..='\u{1cc}' => 1.9,
            _ => 1.35,
        };
        ems * self.size * if self.bold { 1.15 } else { 1.0 }
    }
}
