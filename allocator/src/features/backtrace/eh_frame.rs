//! Works out, from an object's `.eh_frame`, how to get from one instruction to its caller.
//!
//! Only the stack pointer, `rbp` and the return address are followed. That is all that compilers use to
//! find a frame. The CFA is DWARF's name for the stack pointer before the call.

use super::cursor::Cursor;
use super::object::Loaded;
use super::rules::{Cfa, Rule, SavedBp};

const RBP: u64 = 6;
const RSP: u64 = 7;
const RETURN_ADDRESS: u64 = 16;
const OP_DEREF: u8 = 0x06;
const OP_BREG_RBP: u8 = 0x76;
/// `DW_EH_PE_datarel | DW_EH_PE_sdata4`, the only form of index that linkers write.
const INDEX_ENCODING: u8 = 0x3b;
const MAX_REMEMBERED: usize = 4;

/// The rule at an instruction; `None` if the call stack ends there, or the tables do not say.
pub fn rule_at(object: &Loaded, address: usize) -> Option<Rule> {
    let (description, function) = find_description(object, address)?;
    let mut body = record(object, description)?;
    let common = Common::parse(record(object, body.address().checked_sub(body.u32()? as usize)?)?)?;
    body.encoded(common.address_encoding)?;
    let offset = address.checked_sub(function)?;
    if offset >= body.encoded(common.address_encoding)? {
        return None;
    }
    if common.is_signal_frame {
        return Some(Rule { cfa: Cfa::Signal, ..Rule::END });
    }
    if common.has_augmentation {
        body.block()?;
    }
    let mut machine = Machine::new(&common, offset as u64);
    machine.run(common.instructions)?;
    machine.initial = machine.row;
    machine.run(body)?;
    machine.row.returns.then_some(machine.row.rule)
}

/// The last frame description that starts at or before `address`, and where its function starts.
fn find_description(object: &Loaded, address: usize) -> Option<(usize, usize)> {
    let mut index = object.frame_index()?;
    let base = index.address();
    let &[1, pointer_encoding, count_encoding, INDEX_ENCODING] = index.take(4)? else { return None };
    index.encoded(pointer_encoding)?;
    let count = index.encoded(count_encoding)?;
    let (entries, _) = index.take(count.checked_mul(8)?)?.as_chunks::<8>();
    let decode = |entry: &[u8; 8]| {
        let both = i64::from_le_bytes(*entry);
        (base.wrapping_add((both >> 32) as usize), base.wrapping_add(both as i32 as usize))
    };
    entries[..entries.partition_point(|entry| decode(entry).1 <= address)].last().map(decode)
}

/// The contents of the record that starts, with its length, at `address`.
fn record(object: &Loaded, address: usize) -> Option<Cursor> {
    let mut rest = object.read_from(address)?;
    let length = rest.u32()?;
    rest.take(length as usize).map(Cursor)
}

/// What many frame descriptions share: a CIE.
struct Common {
    code_factor: u64,
    data_factor: i64,
    address_encoding: u8,
    has_augmentation: bool,
    is_signal_frame: bool,
    instructions: Cursor,
}

impl Common {
    fn parse(mut body: Cursor) -> Option<Self> {
        let (0, 1 | 3) = (body.u32()?, body.u8()?) else { return None };
        let letters = body.take(body.0.iter().position(|&byte| byte == 0)?)?;
        body.u8()?;
        let (code_factor, data_factor) = (body.unsigned()?, body.signed()?);
        let RETURN_ADDRESS = body.unsigned()? else { return None };
        let (mut address_encoding, mut data) = (0, Cursor(&[]));
        for letter in letters {
            match letter {
                b'z' => data = body.block()?,
                b'R' => address_encoding = data.u8()?,
                b'L' => _ = data.u8()?,
                b'P' => _ = data.u8().and_then(|encoding| data.encoded(encoding))?,
                b'S' => {}
                _ => return None,
            }
        }
        let (has_augmentation, is_signal_frame) = (letters.starts_with(b"z"), letters.ends_with(b"S"));
        Some(Self {
            code_factor,
            data_factor,
            address_encoding,
            has_augmentation,
            is_signal_frame,
            instructions: body,
        })
    }
}

#[derive(Clone, Copy)]
struct Row {
    rule: Rule,
    /// Whether the return address lies just below the CFA.
    returns: bool,
}

/// Where the caller's value of a register is.
enum Location {
    Unchanged,
    Lost,
    AtCfa(i64),
    AtExpression(Cursor),
}

/// Runs call frame instructions up to an offset in the function.
struct Machine<'a> {
    common: &'a Common,
    /// Bytes of code still to pass; `None` once the instruction has been reached.
    to_go: Option<u64>,
    row: Row,
    initial: Row,
    remembered: [Row; MAX_REMEMBERED],
    depth: usize,
}

impl<'a> Machine<'a> {
    fn new(common: &'a Common, offset: u64) -> Self {
        let row = Row { rule: Rule { saved_bp: SavedBp::Unchanged, ..Rule::END }, returns: false };
        Self { common, to_go: Some(offset), row, initial: row, remembered: [row; MAX_REMEMBERED], depth: 0 }
    }

    fn run(&mut self, mut code: Cursor) -> Option<()> {
        while !code.0.is_empty() && self.to_go.is_some() {
            self.step(&mut code)?;
        }
        Some(())
    }

    /// The comments name the `DW_CFA_` instructions.
    fn step(&mut self, code: &mut Cursor) -> Option<()> {
        let factor = self.common.data_factor;
        let scaled = |value: i64| value.wrapping_mul(factor);
        let opcode = code.u8()?;
        let operand = u64::from(opcode & 0x3f);
        match opcode {
            // nop, GNU_args_size
            0x00 => {}
            0x2e => _ = code.unsigned()?,
            // advance_loc, advance_loc1, advance_loc2, advance_loc4
            0x40..=0x7f => self.advance(operand),
            0x02 => self.advance(code.u8()?.into()),
            0x03 => self.advance(code.u16()?.into()),
            0x04 => self.advance(code.u32()?.into()),
            // offset, offset_extended, offset_extended_sf, expression
            0x80..=0xbf => self.place(operand, Location::AtCfa(scaled(code.unsigned()? as i64))),
            0x05 => self.place(code.unsigned()?, Location::AtCfa(scaled(code.unsigned()? as i64))),
            0x11 => self.place(code.unsigned()?, Location::AtCfa(scaled(code.signed()?))),
            0x10 => self.place(code.unsigned()?, Location::AtExpression(code.block()?)),
            // restore, restore_extended, same_value
            0xc0..=0xff => self.restore(operand),
            0x06 => self.restore(code.unsigned()?),
            0x08 => self.place(code.unsigned()?, Location::Unchanged),
            // undefined; register, val_offset, val_offset_sf; val_expression
            0x07 => self.place(code.unsigned()?, Location::Lost),
            0x09 | 0x14 | 0x15 => self.place(code.unsigned()?, code.unsigned().map(|_| Location::Lost)?),
            0x16 => self.place(code.unsigned()?, code.block().map(|_| Location::Lost)?),
            // remember_state, restore_state
            0x0a => (*self.remembered.get_mut(self.depth)?, self.depth) = (self.row, self.depth + 1),
            0x0b => (self.row, self.depth) = (self.remembered[self.depth.checked_sub(1)?], self.depth - 1),
            // def_cfa, def_cfa_sf, def_cfa_register, def_cfa_offset, def_cfa_offset_sf, def_cfa_expression
            0x0c => self.define_cfa(base(code.unsigned()?), code.unsigned()? as i64),
            0x12 => self.define_cfa(base(code.unsigned()?), scaled(code.signed()?)),
            0x0d => self.define_cfa(base(code.unsigned()?), self.row.rule.cfa_offset.into()),
            0x0e => self.define_cfa(self.row.rule.cfa, code.unsigned()? as i64),
            0x13 => self.define_cfa(self.row.rule.cfa, scaled(code.signed()?)),
            0x0f => match from_bp(code.block()?) {
                Some((offset, [OP_DEREF])) => self.define_cfa(Cfa::StoredAtBp, offset),
                _ => self.define_cfa(Cfa::Unknown, 0),
            },
            _ => return None,
        }
        Some(())
    }

    fn advance(&mut self, steps: u64) {
        self.to_go =
            self.to_go.and_then(|left| left.checked_sub(steps.saturating_mul(self.common.code_factor)));
    }

    fn define_cfa(&mut self, cfa: Cfa, offset: i64) {
        (self.row.rule.cfa, self.row.rule.cfa_offset) =
            offset.try_into().map_or((Cfa::Unknown, 0), |offset| (cfa, offset));
    }

    fn place(&mut self, register: u64, location: Location) {
        if register == RETURN_ADDRESS {
            self.row.returns = matches!(location, Location::AtCfa(-8));
        } else if register == RBP {
            let (saved, offset) = match location {
                Location::Unchanged => (SavedBp::Unchanged, 0),
                Location::Lost => (SavedBp::Lost, 0),
                Location::AtCfa(offset) => (SavedBp::AtCfa, offset),
                Location::AtExpression(expression) => match from_bp(expression) {
                    Some((offset, [])) => (SavedBp::AtBp, offset),
                    _ => (SavedBp::Lost, 0),
                },
            };
            (self.row.rule.saved_bp, self.row.rule.bp_offset) =
                offset.try_into().map_or((SavedBp::Lost, 0), |offset| (saved, offset));
        }
    }

    fn restore(&mut self, register: u64) {
        if register == RETURN_ADDRESS {
            self.row.returns = self.initial.returns;
        } else if register == RBP {
            let Rule { saved_bp, bp_offset, .. } = self.initial.rule;
            self.row.rule = Rule { saved_bp, bp_offset, ..self.row.rule };
        }
    }
}

fn base(register: u64) -> Cfa {
    match register {
        RSP => Cfa::FromSp,
        RBP => Cfa::FromBp,
        _ => Cfa::Unknown,
    }
}

/// The offset in an expression that starts with `rbp + offset`, and the operations after that. GCC writes
/// these for functions that realign the stack pointer.
fn from_bp(mut expression: Cursor) -> Option<(i64, &'static [u8])> {
    let OP_BREG_RBP = expression.u8()? else { return None };
    Some((expression.signed()?, expression.0))
}
