//! The ChaCha stream cipher. Its tests run in every build, also without the feature that uses it.

/// One block of the key stream, with a nonce of zero.
pub fn chacha<const ROUNDS: usize>(key: &[u32; 8], counter: u64) -> [u32; 16] {
    let mut input = [0; 16];
    input[..4].copy_from_slice(&[0x6170_7865, 0x3320_646e, 0x7962_2d32, 0x6b20_6574]);
    input[4..12].copy_from_slice(key);
    input[12..14].copy_from_slice(&[counter as u32, (counter >> 32) as u32]);
    let mut state = input;
    for _ in 0..ROUNDS / 2 {
        for column in 0..4 {
            quarter_round(&mut state, [column, 4 + column, 8 + column, 12 + column]);
        }
        for first in 0..4 {
            quarter_round(
                &mut state,
                [first, 4 + (first + 1) % 4, 8 + (first + 2) % 4, 12 + (first + 3) % 4],
            );
        }
    }
    core::array::from_fn(|at| state[at].wrapping_add(input[at]))
}

#[inline(always)]
fn quarter_round(state: &mut [u32; 16], [a, b, c, d]: [usize; 4]) {
    for (sum, addend, mixed, rotation) in [(a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)] {
        state[sum] = state[sum].wrapping_add(state[addend]);
        state[mixed] = (state[mixed] ^ state[sum]).rotate_left(rotation);
    }
}

#[cfg(test)]
mod tests {
    use super::chacha;

    #[test]
    fn twenty_rounds_give_the_key_stream_of_rfc_8439() {
        assert_eq!(chacha::<20>(&[0; 8], 0)[..4], [0xade0_b876, 0x903d_f1a0, 0xe56a_5d40, 0x28bd_8653]);
        assert_eq!(chacha::<20>(&[0; 8], 1)[..2], [0xbee7_079f, 0x7a38_5155]);
    }

    #[test]
    fn twelve_rounds_give_the_published_key_stream() {
        assert_eq!(chacha::<12>(&[0; 8], 0)[..4], [0x6a9a_f49b, 0x53f9_5507, 0x12ce_1f81, 0xd583_265f]);
    }

    /// As `openssl enc -chacha20` has it for the key bytes 0 to 31.
    #[test]
    fn the_key_and_both_halves_of_the_counter_count() {
        let key = core::array::from_fn(|word| 0x0302_0100 + 0x0404_0404 * word as u32);
        let block = chacha::<20>(&key, 2 << 32 | 1);
        assert_eq!(
            [block[0], block[5], block[12], block[15]],
            [0x28e0_ea8f, 0xa54d_653f, 0x61ed_1135, 0x39ff_5c58]
        );
    }
}
