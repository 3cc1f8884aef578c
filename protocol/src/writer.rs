//! Writes a dump through a buffer that the caller lends. It never allocates, so a signal handler can use it.

use core::ops::Deref;

/// The first line of a dump.
pub const VERSION_LINE: &[u8] = b"# dfwmalloc-dump 1\n";
const HEADER: &[u8] = b"arena,heap,cb,size,n,used,freed,total,mgmnt,packing,usedmask,residentmask\n";

/// Takes the next bytes of a dump, and returns `false` if it can take no more.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

/// The columns of a row that do not follow from its masks or from each other.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    /// The arena number.
    pub arena: u64,
    /// The heap index.
    pub heap: u64,
    /// The start address.
    pub address: u64,
    /// Bytes in the row. What the slots leave of them is management.
    pub size: u64,
    /// Bytes in one slot.
    pub slot_size: u64,
    /// All slots.
    pub total: u64,
    /// Slots from this one upward were never handed out.
    pub high_water: u64,
    /// The packing's letter.
    pub packing: u8,
}

/// A dump being written: first `#` lines, then [`header`](Self::header), rows and [`finish`](Self::finish).
/// Once the sink has refused bytes, it gets no more.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    length: usize,
    sink: Sink<'a>,
    failed: bool,
    rows: u64,
}

impl<'a> Writer<'a> {
    /// Starts a dump with its version line. The buffer must not be empty.
    pub fn new(buffer: &'a mut [u8], sink: Sink<'a>) -> Self {
        let mut writer = Self { failed: buffer.is_empty(), buffer, length: 0, sink, rows: 0 };
        writer.put(VERSION_LINE);
        writer
    }

    /// Whether the sink has given up, so that further work is in vain.
    pub fn has_failed(&self) -> bool {
        self.failed
    }

    /// Starts the line `# key:`.
    pub fn note(&mut self, key: &str) -> Note<'_, 'a> {
        self.put(b"# ");
        self.put(key.as_bytes());
        self.put(b":");
        Note(self)
    }

    /// Writes the names of the columns.
    pub fn header(&mut self) {
        self.put(HEADER);
    }

    /// Writes a row. `used` has a bit for each used slot, lowest word first, and none at or beyond `total`.
    /// `resident` gives the words of the resident mask, highest first.
    ///
    /// The counts come from the mask, so the row agrees with itself even if the high-water mark is stale.
    pub fn row(&mut self, block: &Block, used: &[u64], resident: impl Iterator<Item = u64>) {
        let count: u64 = used.iter().map(|word| u64::from(word.count_ones())).sum();
        let last = used.iter().enumerate().rfind(|(_, word)| **word != 0);
        let bits = last.map_or(0, |(index, word)| (index as u64 + 1) * 64 - u64::from(word.leading_zeros()));
        let freed = block.high_water.min(block.total).max(bits) - count;
        let management = block.size - block.slot_size * block.total;

        self.column(block.arena);
        self.column(block.heap);
        self.mask([block.address].into_iter());
        self.put(b",");
        for value in [block.size, block.slot_size, count, freed, block.total, management] {
            self.column(value);
        }
        self.put(&[block.packing, b',']);
        self.mask(used.iter().rev().copied());
        self.put(b",");
        self.mask(resident);
        self.put(b"\n");
        self.rows += 1;
    }

    /// Hands what is buffered to the sink.
    pub fn flush(&mut self) {
        let pending = &self.buffer[..self.length];
        self.failed = self.failed || !(pending.is_empty() || (self.sink)(pending));
        self.length = 0;
    }

    /// Closes the dump, and tells whether the sink took all of it.
    pub fn finish(mut self) -> bool {
        let rows = self.rows;
        self.note("end").number(rows);
        self.flush();
        !self.failed
    }

    fn column(&mut self, value: u64) {
        self.put(&Digits::decimal(value));
        self.put(b",");
    }

    /// Writes one hexadecimal number from its words, highest first.
    fn mask(&mut self, words: impl Iterator<Item = u64>) {
        let mut words = words.skip_while(|word| *word == 0);
        self.put(b"0x");
        self.put(&Digits::hexadecimal(words.next().unwrap_or(0)));
        words.for_each(|word| self.put(&sixteen_digits(word)));
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        match self.buffer.get_mut(self.length..self.length + bytes.len()) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.length += bytes.len();
            }
            None => self.put_across_flushes(bytes),
        }
    }

    #[cold]
    fn put_across_flushes(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(self.buffer.len().max(1)) {
            self.flush();
            if !self.failed {
                self.put(piece);
            }
        }
    }
}

/// A `#` line being written. Each value gets a space before it, and dropping the note ends the line.
pub struct Note<'w, 'a>(&'w mut Writer<'a>);

impl Note<'_, '_> {
    /// Adds a decimal number.
    pub fn number(&mut self, value: u64) -> &mut Self {
        self.0.put(b" ");
        self.0.put(&Digits::decimal(value));
        self
    }

    /// Adds a hexadecimal number with `0x`.
    pub fn address(&mut self, value: u64) -> &mut Self {
        self.0.put(b" ");
        self.0.mask([value].into_iter());
        self
    }

    /// Adds text. Control characters, line separators and invalid UTF-8 become `\xNN`, byte by byte.
    pub fn text(&mut self, text: &[u8]) -> &mut Self {
        self.0.put(b" ");
        for chunk in text.utf8_chunks() {
            for character in chunk.valid().chars() {
                let mut encoded = [0; 4];
                let bytes = character.encode_utf8(&mut encoded).as_bytes();
                if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
                    self.escape(bytes);
                } else {
                    self.0.put(bytes);
                }
            }
            self.escape(chunk.invalid());
        }
        self
    }

    /// Adds a time, given in seconds since 1970, as `2026-12-20T06:00:00Z`.
    pub fn time(&mut self, seconds: u64) -> &mut Self {
        let (year, month, day) = date(seconds / 86_400);
        self.number(year);
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        for (separator, value) in [(b'-', month), (b'-', day), (b'T', hour), (b':', minute), (b':', second)] {
            self.0.put(&[separator, b'0' + (value / 10) as u8, b'0' + (value % 10) as u8]);
        }
        self.0.put(b"Z");
        self
    }

    fn escape(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            let [.., high, low] = sixteen_digits(byte.into());
            self.0.put(&[b'\\', b'x', high, low]);
        }
    }
}

impl Drop for Note<'_, '_> {
    fn drop(&mut self) {
        self.0.put(b"\n");
    }
}

/// The digits of a number, with no leading zeros.
pub struct Digits {
    bytes: [u8; 20],
    start: usize,
}

impl Digits {
    /// In base 10.
    pub fn decimal(mut value: u64) -> Self {
        let mut digits = Self { bytes: [0; 20], start: 20 };
        for place in digits.bytes.iter_mut().rev() {
            *place = b'0' + (value % 10) as u8;
            digits.start -= 1;
            value /= 10;
            if value == 0 {
                break;
            }
        }
        digits
    }

    /// In base 16, with no prefix.
    pub fn hexadecimal(value: u64) -> Self {
        let mut bytes = [0; 20];
        bytes[4..].copy_from_slice(&sixteen_digits(value));
        Self { bytes, start: 4 + (value | 1).leading_zeros() as usize / 4 }
    }
}

impl Deref for Digits {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

fn sixteen_digits(word: u64) -> [u8; 16] {
    core::array::from_fn(|place| b"0123456789abcdef"[(word >> (60 - 4 * place) & 15) as usize])
}

/// The year, month and day that lie so many days after 1 January 1970.
fn date(days: u64) -> (u64, u64, u64) {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let leap_day = |year: u64| {
        u64::from(year.is_multiple_of(400) || year.is_multiple_of(4) && !year.is_multiple_of(100))
    };
    let (mut year, mut days) = (1970 + days / DAYS_IN_400_YEARS * 400, days % DAYS_IN_400_YEARS);
    while days >= 365 + leap_day(year) {
        days -= 365 + leap_day(year);
        year += 1;
    }
    let mut month = 1;
    for length in [31, 28 + leap_day(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if days < length {
            break;
        }
        days -= length;
        month += 1;
    }
    (year, month, days + 1)
}

#[cfg(test)]
mod tests {
    extern crate std;
    use std::string::String;
    use std::vec::Vec;

    use super::*;

    const BLOCK: Block = Block {
        arena: 9,
        heap: 1,
        address: 0x1200_0000,
        size: 4096,
        slot_size: 16,
        total: 250,
        high_water: 8,
        packing: b'S',
    };

    /// What `write` puts between the version line and the end line, through a buffer smaller than a word.
    fn body(write: impl FnOnce(&mut Writer)) -> String {
        let (mut bytes, mut buffer) = (Vec::new(), [0; 7]);
        let mut sink = |piece: &[u8]| {
            bytes.extend_from_slice(piece);
            true
        };
        let mut writer = Writer::new(&mut buffer, &mut sink);
        write(&mut writer);
        assert!(writer.finish());
        let text = String::from_utf8(bytes).unwrap();
        text.strip_prefix("# dfwmalloc-dump 1\n").unwrap().rsplit_once("\n# end: ").unwrap().0.into()
    }

    #[test]
    fn counts_follow_from_the_mask() {
        let row = |used: &[u64]| body(|writer| writer.row(&BLOCK, used, [0, 1].into_iter()));
        assert_eq!(row(&[0xb5, 0]), "9,1,0x12000000,4096,16,5,3,250,96,S,0xb5,0x1");
        assert_eq!(row(&[]), "9,1,0x12000000,4096,16,0,8,250,96,S,0x0,0x1");
        assert_eq!(row(&[1, 2]), "9,1,0x12000000,4096,16,2,64,250,96,S,0x20000000000000001,0x1");
    }

    #[test]
    fn text_stays_on_one_line() {
        let line =
            body(|writer| _ = writer.note("command").text(b"a\n\x1b\xff \xc3\xa9\xc2\x85\xe2\x80\xa8"));
        assert_eq!(line, r"# command: a\x0a\x1b\xff é\xc2\x85\xe2\x80\xa8");
    }

    #[test]
    fn times_follow_the_calendar() {
        let time = |seconds| body(|writer| _ = writer.note("time").time(seconds));
        assert_eq!(time(0), "# time: 1970-01-01T00:00:00Z");
        assert_eq!(time(951_868_799), "# time: 2000-02-29T23:59:59Z");
        assert_eq!(time(4_107_542_400), "# time: 2100-03-01T00:00:00Z");
        assert_eq!(time(1_798_761_599), "# time: 2026-12-31T23:59:59Z");
    }

    #[test]
    fn a_sink_that_refused_gets_no_end_line() {
        let (mut calls, mut buffer) = (0, [0; 32]);
        let mut sink = |_: &[u8]| {
            calls += 1;
            false
        };
        let mut writer = Writer::new(&mut buffer, &mut sink);
        writer.header();
        assert!(!writer.finish());
        assert_eq!(calls, 1);
    }
}
