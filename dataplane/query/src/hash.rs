//! A 64-bit hash that never changes, since index rows and continuations hold its values.

/// The finaliser of SplitMix64: every bit of the input affects every bit of the output.
pub const fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

/// The hash of what `seed` is the hash of, followed by `bytes`.
pub fn extend(seed: u64, bytes: &[u8]) -> u64 {
    bytes.chunks(8).fold(mix(seed.wrapping_add(1 + bytes.len() as u64)), |hash, chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        mix(hash ^ u64::from_le_bytes(word))
    })
}
