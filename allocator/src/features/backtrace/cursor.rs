//! Reads the numbers of ELF and DWARF from a loaded object. Reading beyond the end gives `None`.

/// The bytes not read yet.
#[derive(Clone, Copy)]
pub struct Cursor(pub &'static [u8]);

impl Cursor {
    pub fn address(&self) -> usize {
        self.0.as_ptr() as usize
    }

    pub fn take(&mut self, count: usize) -> Option<&'static [u8]> {
        self.0.split_off(..count)
    }

    pub fn align(&mut self, to: usize) -> Option<()> {
        self.take(self.address().wrapping_neg() % to).map(drop)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A LEB128 number, and how many bits it has.
    fn leb128(&mut self) -> Option<(u64, u32)> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((value, shift + 7));
            }
        }
        None
    }

    pub fn unsigned(&mut self) -> Option<u64> {
        Some(self.leb128()?.0)
    }

    pub fn signed(&mut self) -> Option<i64> {
        let (value, bits) = self.leb128()?;
        let unused = 64u32.saturating_sub(bits);
        Some((value << unused) as i64 >> unused)
    }

    /// Bytes that follow their own count.
    pub fn block(&mut self) -> Option<Cursor> {
        let count = self.unsigned()?;
        self.take(count as usize).map(Cursor)
    }

    /// A number in the format that the low half of a `DW_EH_PE` encoding names.
    pub fn encoded(&mut self, encoding: u8) -> Option<usize> {
        Some(match encoding & 0x0f {
            0x00 | 0x04 | 0x0c => self.u64()? as usize,
            0x01 => self.unsigned()? as usize,
            0x02 => self.u16()?.into(),
            0x03 => self.u32()? as usize,
            0x09 => self.signed()? as usize,
            0x0a => self.u16()? as i16 as usize,
            0x0b => self.u32()? as i32 as usize,
            _ => return None,
        })
    }
}
